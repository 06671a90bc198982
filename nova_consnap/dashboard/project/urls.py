from typing import Any

from django.urls import path

from nova_consnap.dashboard import listing
from nova_consnap.dashboard.project import files, policies, protections, restores, tables, timeline


class Tabs(listing.TabGroup):
    tabs = (tables.ProtectionsTab, tables.PoliciesTab, tables.RestoresTab)


class Index(listing.TabbedPage):
    tab_group_class = Tabs


_PROTECTION = "protections/<uuid:protection_id>"
_POINT = f"{_PROTECTION}/points/<int:point_id>"
_VIEWS: dict[str, tuple[str, Any]] = {
    "index": ("", Index),
    "protect": ("protect/", protections.Protect),
    "protect_server": ("protect/<uuid:server_id>/", protections.Protect),
    "change_policy": (f"{_PROTECTION}/policy/", protections.ChangePolicy),
    "suspend": (f"{_PROTECTION}/suspend/", protections.Suspend),
    "resume": (f"{_PROTECTION}/resume/", protections.Resume),
    "delete": (f"{_PROTECTION}/delete/", protections.Delete),
    "take_point": (f"{_PROTECTION}/take/", protections.TakePoint),
    "pin": (f"{_POINT}/pin/", protections.Pin),
    "unpin": (f"{_POINT}/unpin/", protections.Unpin),
    "restore": (f"{_POINT}/restore/", restores.InPlace),
    "restore_new": (f"{_POINT}/restore-new/", restores.AsNewServer),
    "restore_disk": (f"{_POINT}/restore-disk/", restores.AsNewVolume),
    "files": (f"{_POINT}/files/", files.Browser),
    "download": (f"{_POINT}/files/download/", files.Download),
    "ways": (f"{_POINT}/ways/", timeline.Ways),
    "undo": ("restores/<uuid:restore_id>/undo/", restores.Undo),
    "timeline": (f"{_PROTECTION}/", timeline.Page),
    "state": (f"{_PROTECTION}/state/", timeline.State),
    "span": (f"{_PROTECTION}/span/", timeline.Span),
    "pick": (f"{_PROTECTION}/pick/", timeline.Pick),
    "create_policy": ("policies/create/", policies.Create),
    "preview": ("policies/preview/", policies.Preview),
    "edit_policy": ("policies/<uuid:policy_id>/edit/", policies.Edit),
    "delete_policy": ("policies/<uuid:policy_id>/delete/", policies.Delete),
}

urlpatterns = [path(route, view.as_view(), name=name) for name, (route, view) in _VIEWS.items()]
