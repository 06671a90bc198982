"""What the dialogs share.

Confirmations are dialogs too. Horizon's batch actions would hide the reason for a refusal.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from django.http import HttpRequest, HttpResponse
from django.urls import reverse
from django.utils.http import url_has_allowed_host_and_scheme
from horizon import exceptions, forms, messages

from nova_consnap.dashboard import api
from nova_consnap.osc.client import ApiError, Client, Document


class Form(forms.SelfHandlingForm):  # type: ignore[misc]
    """With no fields, a confirmation."""

    # For a refusal that does not begin with its field's name: the field, by its cause
    blame: ClassVar[Mapping[str, str]] = {}

    def __init__(self, *args: Any, act: Callable[[Document], str], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._act = act

    def handle(self, request: HttpRequest, data: Document) -> bool:
        try:
            message = self._act(data)
        except ApiError as error:
            self._refuse(api.reason(error), error.cause)
            return False
        if message:
            messages.success(request, message)
        return True

    def _refuse(self, reason: str, cause: str | None) -> None:
        """Put the API's reason beside the field that it concerns."""
        path, _, rest = reason.partition(": ")
        field: str | None = path.rpartition(".")[2]
        if field in self.fields:
            reason = rest
        else:
            field = self.blame.get(cause or "")
        self.add_error(field, api.sentence(reason))


class Dialog(forms.ModalFormView):  # type: ignore[misc]
    """One change through the API. A subclass says what to fetch first, and how to make it."""

    template_name = "consnap/dialog.html"
    form_class: type[Form] = Form
    # The API's route, whose rule decides who gets the dialog
    route: str
    # The template that explains it, under consnap/dialogs/
    explanation: str
    home = "horizon:project:consnap:index"
    is_dangerous = False

    def load(self) -> Document:
        """Return what the dialog is about. The templates get it too."""
        return {}

    def act(self, data: Document) -> str:
        """Make the change, and return a message for the user, or nothing."""
        raise NotImplementedError

    def _opener(self) -> str:
        request = self.request
        opener: str = request.headers.get("Referer", "")
        is_ours = url_has_allowed_host_and_scheme(opener, request.get_host())
        return opener if is_ours and request.path not in opener else str(reverse(self.home))

    def dispatch(self, request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        if not api.may(request, self.route):
            raise exceptions.NotAuthorized
        self.client: Client = api.client(request)
        self.submit_url, self.cancel_url = request.get_full_path(), self._opener()
        with api.reporting(request, then=self.cancel_url):
            self.loaded = self.load()
        return super().dispatch(request, *args, **kwargs)

    def get_context_data(self, **kwargs: Any) -> Document:
        own = {"explanation": f"consnap/dialogs/{self.explanation}.html"}
        return {**super().get_context_data(**kwargs), **self.loaded, **own}

    def get_form_kwargs(self) -> Document:
        return {**super().get_form_kwargs(), "act": self.act}

    def get_success_url(self) -> str:
        return str(self.cancel_url)
