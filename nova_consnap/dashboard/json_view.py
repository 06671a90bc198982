"""The views that the pages' scripts ask."""

from typing import Any

from django.http import HttpRequest, JsonResponse
from django.views import View

from consnap_agent.errors import InvalidValue
from nova_consnap.dashboard import api
from nova_consnap.osc.client import ApiError, Client, Document


class JsonView(View):  # type: ignore[misc]
    """They only read. A failure is `{"error": reason}`."""

    def answer(self, client: Client, query: Document) -> Document:
        raise NotImplementedError

    def get(self, request: HttpRequest, **kwargs: Any) -> JsonResponse:
        try:
            answer, status = self.answer(api.client(request), request.GET.dict()), 200
        except InvalidValue as error:
            answer, status = {"error": str(error)}, 400
        except ApiError as error:
            answer, status = {"error": api.reason(error)}, error.status
        return JsonResponse(answer, status=status, headers={"Cache-Control": "no-store"})
