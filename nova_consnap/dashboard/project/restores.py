"""The dialogs that begin a restore."""

from django.utils.translation import gettext_lazy as _
from horizon import exceptions, forms
from openstack_dashboard.api import cinder, neutron, nova

from consnap_agent.units import GIB, MIB, format_size
from nova_consnap.dashboard import api, dialogs, display
from nova_consnap.dashboard.project import actions
from nova_consnap.dashboard.project.protections import OfProtection
from nova_consnap.osc.client import Document


def _replaced(dialog: dialogs.Dialog, protection: Document) -> Document:
    """What the server is made of now, as Nova has it."""
    try:
        server = nova.server_get(dialog.request, protection["server_id"])
        volumes = nova.instance_volumes_list(dialog.request, server.id)
    except Exception:
        failure = _("Unable to look up the server. If it is deleted, restore as a new server.")
        exceptions.handle(dialog.request, failure, redirect=dialog.cancel_url)
    flavor = server.flavor
    extra = {
        _("The ephemeral disk"): flavor["ephemeral"] * GIB,
        _("The swap disk"): int(flavor["swap"] or 0) * MIB,
    }
    # Without an image it boots from a volume. A root disk of size 0 is as large as its image.
    disks = [(_("The root disk"), flavor["disk"] * GIB)] if server.image else []
    return {
        "memory": flavor["ram"] * MIB,
        "disks": disks + [(name, size) for name, size in extra.items() if size],
        "volumes": volumes,
        "is_running": server.status in ("ACTIVE", "PAUSED"),
    }


class _Restore(OfProtection):
    route = "restores:create"

    def get_success_url(self) -> str:
        return actions.url("timeline", self.id)


class InPlaceForm(dialogs.Form):
    instant = forms.BooleanField(
        label=_("Run at once, and load meanwhile"),
        required=False,
        help_text=_(
            "The server runs at once, and is slower until its memory and disks have followed. "
            "Should it stop before that, it has to be restored again."
        ),
    )


def _way(data: Document) -> Document:
    """A cloud of an earlier release knows no other than the plain one."""
    return {"instant": True} if data.pop("instant", False) else {}


class InPlace(_Restore):
    form_class: type[dialogs.Form] = InPlaceForm
    explanation, is_dangerous = "restore", True
    page_title, submit_label = _("Restore in Place"), _("Restore")

    def load(self) -> Document:
        found = super().load()
        ago = display.moment(found["point"]["taken_at"], "ago")
        return found | {"ago": ago} | _replaced(self, found["protection"])

    def act(self, data: Document) -> str:
        self.client.restores.create(
            protection_id=self.id, point_id=self.kwargs["point_id"], **_way(data)
        )
        return ""


class Undo(InPlace):
    form_class, route = dialogs.Form, "restores:undo"
    page_title, submit_label = _("Undo Restore"), _("Undo")

    def load(self) -> Document:
        restore = self.client.restores.get(self.kwargs["restore_id"])
        if restore["undo_point_id"] is None:
            raise exceptions.Http302(actions.url("timeline", restore["protection_id"]))
        self.kwargs["protection_id"] = restore["protection_id"]
        self.kwargs["point_id"] = restore["undo_point_id"]
        return super().load() | {"is_undo": True}

    def act(self, data: Document) -> str:
        self.client.undo(self.kwargs["restore_id"])
        return ""


class NewServerForm(InPlaceForm):
    field_order = ("name", "security_groups", "instant")
    name = forms.CharField(label=_("Name of the New Server"), max_length=255)
    security_groups = forms.MultipleChoiceField(
        label=_("Security Groups"),
        required=False,
        widget=forms.CheckboxSelectMultiple,
        help_text=_("With none ticked, each port gets the groups that the old port has now."),
    )


class AsNewServer(_Restore):
    form_class, explanation = NewServerForm, "restore_new"
    page_title, submit_label = _("Restore as New Server"), _("Create Server")

    def get_form(self, form_class: type[dialogs.Form] | None = None) -> dialogs.Form:
        form: dialogs.Form = super().get_form(form_class)
        try:
            groups = neutron.security_group_list(self.request)
        except Exception:
            groups = []
            exceptions.handle(self.request, _("Unable to list security groups."))
        form.fields["security_groups"].choices = [(g.id, g.name or g.id) for g in groups]
        return form

    def get_initial(self) -> Document:
        return {"name": f"{self.loaded['protection']['name'][:246]}-restored"}

    def act(self, data: Document) -> str:
        way = _way(data)
        wishes = {name: value for name, value in data.items() if value}
        restore = self.client.restores.create(
            protection_id=self.id, point_id=self.kwargs["point_id"], new_server=wishes, **way
        )
        return api.sentence(restore["reason"])


class NewVolumeForm(dialogs.Form):
    disk = forms.ChoiceField(label=_("Disk"))
    name = forms.CharField(label=_("Name of the New Volume"), max_length=255)
    volume_type = forms.ChoiceField(label=_("Type"), required=False)


class AsNewVolume(_Restore):
    form_class, explanation, needs_ways = NewVolumeForm, "restore_disk", True
    page_title, submit_label = _("Restore Disk as Volume"), _("Create Volume")

    def get_form(self, form_class: type[dialogs.Form] | None = None) -> dialogs.Form:
        form: dialogs.Form = super().get_form(form_class)
        form.fields["disk"].choices = [
            (disk["name"], f"{disk['name']}, {format_size(disk['size'])}")
            for disk in self.loaded["point"].get("restorable", {}).get("disks", ())
        ]
        try:
            types = [(each.id, each.name) for each in cinder.volume_type_list(self.request)]
        except Exception:
            types = []
            exceptions.handle(self.request, _("Unable to list volume types."))
        form.fields["volume_type"].choices = [("", _("The old volume's, or the default")), *types]
        return form

    def get_initial(self) -> Document:
        return {"name": f"{self.loaded['protection']['name'][:246]}-restored"}

    def act(self, data: Document) -> str:
        wishes = {name: value for name, value in data.items() if value}
        self.client.restores.create(
            protection_id=self.id, point_id=self.kwargs["point_id"], new_volume=wishes
        )
        return ""
