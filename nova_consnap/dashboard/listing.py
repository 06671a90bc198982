"""What the tables and their tabs share."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _
from horizon import exceptions, tables, tabs
from horizon.utils.functions import get_page_size

from nova_consnap.dashboard import api, display
from nova_consnap.osc.client import ApiError, Client, Document

# A table holds one page, and sorting that would mislead.
Column: Callable[..., Any] = functools.partial(tables.Column, sortable=False)


def name_column(key: str, name: str, *classes: str) -> Any:
    """For users' own text, which may be long and have no space."""
    return Column(key, verbose_name=name, classes=["consnap-name", *classes])


def time_column(key: str, name: str, style: str = "second") -> Any:
    return Column(lambda document: display.moment(document[key], style), verbose_name=name)


class Link(tables.LinkAction):  # type: ignore[misc]
    """To a page, and not a dialog."""


class DialogLink(tables.LinkAction):  # type: ignore[misc]
    classes = ("ajax-modal",)


class LiveRow(tables.Row):  # type: ignore[misc]
    """Horizon fetches it again while its status is not a settled one."""

    ajax = True

    def fetch(self, client: Client, id: str) -> Document:
        raise NotImplementedError

    def get_data(self, request: HttpRequest, id: str) -> Document:
        try:
            return self.fetch(api.client(request), id)
        except ApiError as error:
            kind = exceptions.NotFound if error.status == 404 else exceptions.NotAvailable
            raise kind(error.detail) from None


class Table(tables.DataTable):  # type: ignore[misc]
    key = "id"
    when_empty = ""
    # Its tab sets these.
    has_failed, tab_id = False, ""

    def css_classes(self) -> str:
        return "consnap-table"

    def get_object_id(self, document: Document) -> str:
        return str(document[self.key])

    def get_object_display(self, document: Document) -> None:
        return None

    def get_empty_message(self) -> str:
        failure = _("The list could not be fetched. Reload the page to try again.")
        return str(failure if self.has_failed else self.when_empty)

    def get_pagination_string(self) -> str:
        return f"{self.name}_marker={self.get_marker()}&tab={self.tab_id}"


class TableTab(tabs.TableTab):  # type: ignore[misc]
    """A page of one table, whose name is the tab's slug."""

    template_name = "consnap/_table.html"
    # Each tab is a call to the API, so it is fetched only when it is opened.
    preload = False
    is_paged = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._has_more = False
        for table in self._tables.values():
            table.tab_id = self.get_id()
        setattr(self, f"get_{self.slug}_data", self._page)

    def fetch(self, client: Client, **paging: Any) -> Iterable[Document]:
        raise NotImplementedError

    def has_more_data(self, table: Table) -> bool:
        return self._has_more

    def _page(self) -> list[Document]:
        size, marker = get_page_size(self.request), self.request.GET.get(f"{self.slug}_marker")
        paging = {"limit": size + 1, "marker": marker} if self.is_paged else {}
        with api.reporting(self.request):
            found = list(self.fetch(api.client(self.request), **paging))
            self._has_more = self.is_paged and len(found) > size
            return found[:size] if self.is_paged else found
        self._tables[self.slug].has_failed = True
        return []


class TabGroup(tabs.TabGroup):  # type: ignore[misc]
    slug = "consnap"
    sticky = True


class TabbedPage(tabs.TabbedTableView):  # type: ignore[misc]
    template_name = "consnap/tabs.html"
    page_title = _("Continuous Protection")
