"""The dialogs of quotas."""

from collections.abc import Callable
from typing import Any

from django.core.exceptions import ValidationError
from django.utils.translation import gettext_lazy as _
from horizon import forms

from consnap_agent import units
from consnap_agent.errors import InvalidValue
from nova_consnap.dashboard import api, dialogs, display
from nova_consnap.dashboard.admin import projects
from nova_consnap.osc import typed
from nova_consnap.osc.client import Document


class QuotaForm(dialogs.Form):
    project_id = forms.ChoiceField(label=_("Project"))
    protections = forms.IntegerField(label=_("Protections"), min_value=-1, required=False)
    bytes = forms.CharField(label=_("Storage"), required=False)
    min_interval_ms = forms.CharField(label=_("Shortest Interval"), required=False)

    def __init__(self, *args: Any, names: dict[str, str], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.fields["project_id"].choices = sorted(names.items(), key=lambda item: item[1])

    def _read(self, field: str, parse: Callable[[str], int]) -> int | None:
        try:
            return parse(text) if (text := self.cleaned_data[field]) else None
        except InvalidValue as error:
            raise ValidationError(api.sentence(str(error))) from None

    def clean_bytes(self) -> int | None:
        return self._read("bytes", typed.size_or_any)

    def clean_min_interval_ms(self) -> int | None:
        return self._read("min_interval_ms", typed.milliseconds)


class _OfProject(dialogs.Dialog):
    home = "horizon:admin:consnap:index"

    def load(self) -> Document:
        names = projects.names(self.request)
        if not (project_id := self.kwargs.get("project_id")):
            return {"names": names}
        name = names.get(project_id, project_id)
        quota = self.client.quotas.get(project_id)
        return {"names": {project_id: name}, "project": name, "quota": quota}


class Set(_OfProject):
    form_class, route, explanation = QuotaForm, "quotas:update", "quotas"
    page_title, submit_label = _("Set Quotas"), _("Save")

    def get_initial(self) -> Document:
        if not (quota := self.loaded.get("quota")):
            return {}
        return {
            "protections": quota["protections"],
            "bytes": "-1" if quota["bytes"] < 0 else display.exact_size(quota["bytes"]),
            "min_interval_ms": units.exact_duration(quota["min_interval_ms"] * units.MILLISECOND),
        }

    def get_form_kwargs(self) -> Document:
        return {**super().get_form_kwargs(), "names": self.loaded["names"]}

    def act(self, data: Document) -> str:
        """What is left as it was goes on following the cloud's default."""
        project_id, before = data.pop("project_id"), self.loaded.get("quota", {})
        if values := {k: v for k, v in data.items() if v not in (None, before.get(k))}:
            self.client.quotas.update(project_id, **values)
        return str(_("The quotas of %s are saved.") % self.loaded["names"][project_id])


class Reset(_OfProject):
    route, explanation = "quotas:delete", "reset_quotas"
    page_title = submit_label = _("Use the Defaults")

    def act(self, data: Document) -> str:
        self.client.quotas.delete(self.kwargs["project_id"])
        return str(_("%s has the default quotas.") % self.loaded["project"])
