"""The dialogs of policies."""

import contextlib

from django.utils import html
from django.utils.translation import gettext_lazy as _
from horizon import forms

from consnap_agent.errors import Cause
from nova_consnap.dashboard import api, dialogs, display
from nova_consnap.dashboard.json_view import JsonView
from nova_consnap.osc.client import ApiError, Client, Document


class PolicyForm(dialogs.Form):
    name = forms.CharField(label=_("Name"), max_length=255)
    interval = forms.CharField(
        label=_("Interval"),
        initial="1s",
        help_text=_("The time between points, from 10ms to 1d."),
    )
    retention = forms.CharField(
        label=_("Retention"),
        initial="all:10m, 1m:1d, 1h:30d",
        help_text=_("Tiers of spacing and age. 1m:1d keeps a point a minute, for a day."),
    )
    max_size = forms.CharField(
        label=_("Size Cap"),
        initial="50GB",
        help_text=_("For each server. Above it, the oldest points go early."),
    )
    io_limit = forms.CharField(
        label=_("I/O Allowance"),
        required=False,
        empty_value=None,
        help_text=_(
            "Such as 60MB/s, for the disk I/O of a server and its protection together. Only the "
            "protection is ever slowed."
        ),
    )
    copy_target = forms.TypedChoiceField(
        label=_("Copy To"),
        required=False,
        empty_value=None,
        help_text=_("A copy outlasts the loss of this cloud's storage. It keeps fewer points."),
    )
    blame = {  # noqa: RUF012
        Cause.INTERVAL_QUOTA: "interval",
        Cause.STORAGE_QUOTA: "max_size",
        Cause.NAME_TAKEN: "name",
    }


class _PolicyDialog(dialogs.Dialog):
    form_class, explanation = PolicyForm, "policy"

    def get_form(self) -> PolicyForm:
        form: PolicyForm = super().get_form()
        targets = []
        # An API of an earlier release has none.
        with contextlib.suppress(ApiError):
            targets = list(self.client.targets.list())
        if targets:
            choices = [(each["name"], f"{each['name']} ({each['retention']})") for each in targets]
            form.fields["copy_target"].choices = [("", _("No copy")), *choices]
        else:
            del form.fields["copy_target"]
        return form


class Create(_PolicyDialog):
    route = "policies:create"
    page_title = submit_label = _("Create Policy")

    def get_form(self) -> PolicyForm:
        form: PolicyForm = super().get_form()
        if api.may(self.request, "policies:publish"):
            form.fields["is_public"] = forms.BooleanField(label=_("Public"), required=False)
        return form

    def act(self, data: Document) -> str:
        return str(_("The policy %(name)s is created.") % self.client.policies.create(**data))


class _OfPolicy(dialogs.Dialog):
    def load(self) -> Document:
        return {"policy": self.client.policies.get(self.kwargs["policy_id"])}


class Edit(_PolicyDialog, _OfPolicy):
    route = "policies:update"
    page_title, submit_label = _("Edit Policy"), _("Save")

    def get_initial(self) -> Document:
        policy: Document = self.loaded["policy"]
        return policy | {
            "retention": policy["retention"].replace(",", ", "),
            "max_size": display.exact_size(policy["max_size"]),
            "io_limit": policy["io_limit"] and f"{display.exact_size(policy['io_limit'])}/s",
        }

    def act(self, data: Document) -> str:
        # Horizon's escaping turns AngularJS's {$ into {%, which is not the user's change.
        if html.escape(data["name"]) == html.escape(self.loaded["policy"]["name"]):
            del data["name"]
        changed = self.client.policies.update(self.kwargs["policy_id"], **data)
        return str(_("The policy %(name)s is changed.") % changed)


class Delete(_OfPolicy):
    route, explanation, is_dangerous = "policies:delete", "delete_policy", True
    page_title = submit_label = _("Delete Policy")

    def act(self, data: Document) -> str:
        self.client.policies.delete(self.kwargs["policy_id"])
        return str(_("The policy %(name)s is deleted.") % self.loaded["policy"])


class Preview(JsonView):
    def answer(self, client: Client, query: Document) -> Document:
        return client.preview(query.get("interval", ""), query.get("retention", ""))
