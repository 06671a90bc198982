"""What each part of the controller works with."""

import dataclasses
import functools
from typing import Any, Self

import oslo_messaging
from oslo_config import cfg
from oslo_context.context import RequestContext
from oslo_log import log

from consnap_agent.service import messages, rpc
from nova_consnap.conf import copies
from nova_consnap.controller.keys.manager import KeyManager
from nova_consnap.controller.nova import Nova
from nova_consnap.db.database import Database

LOG = log.getLogger(__name__)

AGENT_SECONDS = 10


@dataclasses.dataclass(frozen=True)
class Cloud:
    conf: cfg.ConfigOpts
    db: Database
    agents: rpc.Client
    nova: Nova
    notifier: Any

    @classmethod
    def connect(cls, conf: cfg.ConfigOpts, transport: Any) -> Self:
        notifier = oslo_messaging.Notifier(
            oslo_messaging.get_notification_transport(conf),
            publisher_id=f"consnap-controller:{conf.controller.host}",
            retry=0,
        )
        agents = rpc.Client(transport, messages.AGENT_TOPIC, "the compute node", AGENT_SECONDS)
        return cls(conf, Database(conf), agents, Nova(conf), notifier)

    @functools.cached_property
    def key_manager(self) -> KeyManager:
        return KeyManager(self.conf)

    @functools.cached_property
    def targets(self) -> dict[str, copies.Target]:
        return copies.targets(self.conf)

    def notify(self, context: RequestContext | None, event: str, payload: dict[str, Any]) -> None:
        send = self.notifier.error if event.endswith(".error") else self.notifier.info
        names = ("request_id", "user_id", "project_id")
        origin = {name: getattr(context, name, None) for name in names}
        # In the payload, for oslo.messaging drops a context that is a plain dict.
        send({}, f"consnap.{event}", payload | {"version": "1.0", "origin": origin})
