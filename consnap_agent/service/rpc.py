"""oslo.messaging, as the agent, the controller and the API use it."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import oslo_messaging
from kombu.exceptions import KombuError
from oslo_config import cfg
from oslo_context.context import RequestContext

from consnap_agent.service import messages, refusals

_T = TypeVar("_T")

EXCHANGE = "consnap"
# oslo.messaging would wait for a broker for ever.
_RETRIES = 1


class _Serializer(oslo_messaging.NoOpSerializer):  # type: ignore[misc]
    def serialize_context(self, context: RequestContext) -> dict[str, Any]:
        return context.to_dict() | {"user_name": context.user_name}

    def deserialize_context(self, context: dict[str, Any]) -> RequestContext:
        return RequestContext.from_dict(context)


def transport(conf: cfg.ConfigOpts) -> Any:
    oslo_messaging.set_transport_defaults(EXCHANGE)
    return oslo_messaging.get_rpc_transport(conf, allowed_remote_exmods=[refusals.__name__])


def endpoint(namespace: str) -> Callable[[type[_T]], type[_T]]:
    """Offer a class's public methods. The refusals that they raise are answers, not faults."""

    def decorate(cls: type[_T]) -> type[_T]:
        for name, method in inspect.getmembers(cls, inspect.isfunction):
            if not name.startswith("_"):
                setattr(cls, name, oslo_messaging.expected_exceptions(refusals.Refusal)(method))
        target = oslo_messaging.Target(namespace=namespace, version=messages.RPC_VERSION)
        cls.target = target  # type: ignore[attr-defined]
        return cls

    return decorate


def server(transport: Any, topic: str, host: str, endpoints: Sequence[object]) -> Any:
    target = oslo_messaging.Target(topic=topic, server=host)
    return oslo_messaging.get_rpc_server(transport, target, endpoints, serializer=_Serializer())


class Client:
    """A method is named with its namespace, as in `policies.create`."""

    def __init__(self, transport: Any, topic: str, peer: str, timeout: float) -> None:
        target = oslo_messaging.Target(topic=topic, version=messages.RPC_VERSION)
        self._client = oslo_messaging.get_rpc_client(
            transport, target, serializer=_Serializer(), retry=_RETRIES, timeout=timeout
        )
        self._peer = peer

    def _send(
        self, how: str, context: RequestContext | None, method: str, to: dict[str, Any], args: Any
    ) -> Any:
        namespace, name = method.split(".")
        send = getattr(self._client.prepare(namespace=namespace, **to), how)
        try:
            return send(context or RequestContext(overwrite=False), name, **args)
        except oslo_messaging.RemoteError:
            raise
        # oslo.messaging lets kombu's own through when it makes a new connection.
        except (oslo_messaging.MessagingException, KombuError, OSError) as error:
            raise refusals.Unavailable(
                f"{self._peer} does not answer; check whether the request took effect, and try "
                "again later"
            ) from error

    def call(
        self, context: RequestContext | None, method: str, args: dict[str, Any], **to: Any
    ) -> Any:
        """`to` may give a `server` and a `timeout`."""
        return self._send("call", context, method, to, args)

    def cast(self, method: str, args: dict[str, Any], **to: Any) -> None:
        """`to` may give a `server`, or `fanout`."""
        self._send("cast", None, method, to, args)
