"""Projects' names, which ConSnap's API does not know."""

from collections.abc import Iterable

from django.http import HttpRequest
from django.utils.translation import gettext as _
from horizon import exceptions
from horizon.utils.memoized import memoized
from openstack_dashboard.api import keystone

from nova_consnap.osc.client import Document


@memoized  # type: ignore[untyped-decorator]
def names(request: HttpRequest) -> dict[str, str]:
    try:
        projects, _more = keystone.tenant_list(request)
    except Exception:
        exceptions.handle(request, _("Unable to list projects."))
        return {}
    return {project.id: project.name for project in projects}


def named(request: HttpRequest, documents: Iterable[Document]) -> list[Document]:
    return [
        d | {"project": names(request).get(d["project_id"], d["project_id"])} for d in documents
    ]
