"""Declaring a route once, for the dispatcher, the policy and the OpenAPI description alike."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from werkzeug import Response

from nova_consnap.api.schemas.common import Schema

Handler = Callable[..., dict[str, Any] | Response | None]


@dataclasses.dataclass(frozen=True)
class Route:
    resource: str
    method: str
    # With parameters in braces, which the handler gets by name
    path: str
    handler: Handler
    default_rule: str
    status: int
    query: Mapping[str, Schema]
    body: Schema | None
    reply: Schema | None
    # The version that has brought it
    since: str = "1.0"
    # In OpenAPI's terms, for a handler that makes responses of its own
    responses: Mapping[str, Schema] = dataclasses.field(default_factory=dict)

    @property
    def name(self) -> str:
        return f"{self.resource}:{self.handler.__name__}"

    @property
    def rule(self) -> str:
        return f"consnap:{self.name}"

    @property
    def summary(self) -> str:
        return " ".join((self.handler.__doc__ or "").split())


class Resource:
    def __init__(self, name: str) -> None:
        self._name = name
        self.routes: list[Route] = []

    def route(
        self,
        request_line: str,
        rule: str,
        *,
        status: int = 200,
        query: Mapping[str, Schema] | None = None,
        body: Schema | None = None,
        reply: Schema | None = None,
        **more: Any,
    ) -> Callable[[Handler], Handler]:
        """The handler takes a Call. Its docstring is the route's summary."""
        method, path = request_line.split()

        def add(handler: Handler) -> Handler:
            self.routes.append(
                Route(
                    self._name,
                    method,
                    path,
                    handler,
                    rule,
                    status,
                    query or {},
                    body,
                    reply,
                    **more,
                )
            )
            return handler

        return add
