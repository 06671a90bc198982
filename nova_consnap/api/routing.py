"""Declaring a route once, for the dispatcher, the policy and the OpenAPI description alike."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from nova_consnap.api.schemas.common import Schema

Handler = Callable[..., dict[str, Any] | None]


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
    ) -> Callable[[Handler], Handler]:
        """The handler takes a Call. Its docstring is the route's summary."""
        method, path = request_line.split()

        def add(handler: Handler) -> Handler:
            self.routes.append(
                Route(self._name, method, path, handler, rule, status, query or {}, body, reply)
            )
            return handler

        return add
