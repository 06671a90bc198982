"""Browsing a point's files, and downloading them."""

import functools
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlencode

import requests
from django.http import HttpRequest, HttpResponse, StreamingHttpResponse
from django.urls import reverse
from django.utils.translation import gettext_lazy as _
from django.views import View
from horizon import exceptions, views

from nova_consnap.dashboard import api, display
from nova_consnap.dashboard.project import actions
from nova_consnap.osc.client import ApiError, Document, Files, once_open

_PAGE = 200
_PIECE = 2**18
_PASSED_ON = ("Content-Type", "Content-Length", "Content-Disposition", "Cache-Control")


def _url(name: str, point: Document, **query: str) -> str:
    return f"{reverse(f'horizon:project:consnap:{name}', kwargs=point)}?{urlencode(query)}"


def _files(request: HttpRequest, route: str, point: Document) -> Files:
    if not api.may(request, route):
        raise exceptions.NotAuthorized
    return api.client(request).files(str(point["protection_id"]), point["point_id"])


class Browser(views.HorizonTemplateView):  # type: ignore[misc]
    template_name, page_title = "consnap/files.html", _("Files")

    def _row(self, file: Document) -> Document:
        return file | {
            "url": _url("files", self.kwargs, path=file["path"]),
            "download": _url("download", self.kwargs, path=file["path"]),
            "size": display.NOTHING if file["size"] is None else display.amount(file["size"]),
            "modified": display.moment(file["modified_at"]),
            "problem": api.sentence(file["problem"]),
        }

    def _listing(self, files: Files, path: str) -> Document:
        try:
            page = files.page(path, limit=_PAGE, marker=self.request.GET.get("marker"))
        except ApiError as error:
            return {"failure": api.sentence(api.reason(error))}
        if not page:
            return {"is_opening": True}
        path = page["file"]["path"]
        more = page["links"] and _url(
            "files", self.kwargs, path=path, marker=page["files"][-1]["name"]
        )
        rows = list(map(self._row, page["files"]))
        return {"here": self._row(page["file"]), "rows": rows, "more": more, "path": path}

    def get_context_data(self, **kwargs: Any) -> Document:
        files, protection_id = _files(self.request, "files:index", kwargs), kwargs["protection_id"]
        client, path = api.client(self.request), self.request.GET.get("path") or "/"
        with api.reporting(self.request, then=actions.url("index")):
            protection = client.protections.get(protection_id)
        with api.reporting(self.request, then=actions.url("timeline", protection["id"])):
            point = client.points(protection["id"]).get(kwargs["point_id"], restorable=False)
        own = {"path": path} | self._listing(files, path)
        parts = list(filter(None, own["path"].split("/")))
        own["crumbs"] = [
            (part, _url("files", kwargs, path="/".join(["", *parts[:depth]]) or "/"))
            for depth, part in enumerate(["/", *parts])
        ]
        own |= {"protection": protection, "instant": display.moment(point["taken_at"], "exact")}
        own["may_download"] = api.may(self.request, "files:download")
        return {**super().get_context_data(**kwargs), **own}


def _pieces(reply: requests.Response) -> Iterator[bytes]:
    with reply:
        yield from reply.iter_content(_PIECE)


class Download(View):  # type: ignore[misc]
    def get(self, request: HttpRequest, **kwargs: Any) -> HttpResponse:
        files, path = _files(request, "files:download", kwargs), request.GET.get("path", "/")
        with api.reporting(request, then=_url("files", kwargs, path=path.rpartition("/")[0])):
            reply = once_open(functools.partial(files.download, path))
        headers = {name: reply.headers[name] for name in _PASSED_ON if name in reply.headers}
        headers["X-Content-Type-Options"] = "nosniff"
        return StreamingHttpResponse(_pieces(reply), headers=headers)
