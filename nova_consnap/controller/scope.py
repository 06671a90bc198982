"""Finding rows as a caller may see them. What is another project's does not exist."""

from typing import Any

import sqlalchemy as sa
from oslo_context.context import RequestContext

from consnap_agent.service.refusals import NotFound

Row = sa.Row[Any]
Document = dict[str, Any]


def visible(context: RequestContext, table: sa.Table) -> sa.ColumnElement[bool]:
    """The API sets `is_admin` for a caller whom its policy allows into every project."""
    return sa.true() if context.is_admin else table.c.project_id == context.project_id


def listed(context: RequestContext, table: sa.Table, all_projects: bool) -> sa.ColumnElement[bool]:
    return visible(context, table) if all_projects else table.c.project_id == context.project_id


def missing(noun: str, name: object) -> NotFound:
    return NotFound(f"there is no {noun} {name}")
