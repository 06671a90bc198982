"""The API's client and its rules, for the user of a request."""

import contextlib
from collections.abc import Iterator

from django.conf import settings
from django.http import HttpRequest
from django.utils import timezone
from horizon import exceptions, messages
from keystoneauth1 import session, token_endpoint
from openstack_auth.utils import get_client_ip
from openstack_dashboard import policy
from openstack_dashboard.api import base

from consnap_agent import times
from nova_consnap.osc.client import SERVICE_TYPE, ApiError, Client

# Horizon gives it to users whose catalog has the service in their region.
PERMISSION = f"openstack.services.{SERVICE_TYPE}"

Rules = tuple[tuple[str, str], ...]

_PATIENT_SECONDS = 90


def client(request: HttpRequest, timeout: float = _PATIENT_SECONDS) -> Client:
    auth = token_endpoint.Token(base.url_for(request, SERVICE_TYPE), request.user.token.id)
    verify = False if settings.OPENSTACK_SSL_NO_VERIFY else settings.OPENSTACK_SSL_CACERT or True
    return Client(
        session.Session(auth, original_ip=get_client_ip(request), verify=verify, timeout=timeout)
    )


def rules(route: str) -> Rules:
    return ((SERVICE_TYPE, f"consnap:{route}"),)


def may(request: HttpRequest, route: str) -> bool:
    return bool(policy.check(rules(route), request))


def reason(error: ApiError) -> str:
    """A token that is no longer valid leads to the login page."""
    if error.status == 401:
        raise exceptions.NotAuthenticated
    return error.detail


def sentence(text: str) -> str:
    """The API's reasons are clauses."""
    text = times.localize(text, timezone.get_current_timezone())
    return text and text[0].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


@contextlib.contextmanager
def reporting(request: HttpRequest, then: str | None = None) -> Iterator[None]:
    """Show a refusal as a message, and go on after the block, or at the address `then`."""
    try:
        yield
    except ApiError as error:
        messages.error(request, sentence(reason(error)))
        if then:
            raise exceptions.Http302(then) from None
