"""Putting the controller together."""

import functools
from collections.abc import Callable

from oslo_config import cfg
from oslo_log import log

from consnap_agent.errors import ConSnapError
from consnap_agent.service import daemon, messages, rpc
from consnap_agent.service.daemon import Loop
from nova_consnap.controller import following, metrics, restoring, rooms, scheduling
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.copies import scheduling as copying
from nova_consnap.controller.copies.showing import Targets
from nova_consnap.controller.files import Files
from nova_consnap.controller.keys import keeping
from nova_consnap.controller.points import Points
from nova_consnap.controller.policies import Policies
from nova_consnap.controller.protections import Protections
from nova_consnap.controller.quotas import Quotas
from nova_consnap.controller.reclamations import Reclamations
from nova_consnap.controller.reports import Reports
from nova_consnap.controller.restores import Restores
from nova_consnap.controller.services import Services
from nova_consnap.db import migration

LOG = log.getLogger(__name__)


def endpoints(cloud: Cloud, wake_restoring: Callable[[], None]) -> list[object]:
    plain = (Files, keeping.Keys, Points, Policies, Protections, Reclamations, Services, Targets)
    return [
        *(endpoint(cloud) for endpoint in plain),
        Quotas(cloud, lambda project_id: rooms.refresh(cloud, [project_id])),
        Restores(cloud, wake_restoring),
    ]


def serve(conf: cfg.ConfigOpts) -> None:
    transport = rpc.transport(conf)
    cloud = Cloud.connect(conf, transport)
    if problem := migration.problem(cloud.db):
        raise ConSnapError(problem)
    if cloud.key_manager.encrypts and not cloud.key_manager.is_configured:
        raise ConSnapError("[encryption] is enabled without a key manager; set [key_manager]")
    if cloud.targets and not cloud.key_manager.encrypts:
        LOG.warning("Without encryption, copies hold the servers' secrets in clear")

    restores = Loop("Restoring", restoring.Stepper(cloud).start_those_due, restoring.STEP_SECONDS)
    loops = [
        Loop(name, functools.partial(step, cloud), seconds)
        for name, step, seconds in (
            ("Following Nova", following.follow_the_doubtful, 1),
            ("Looking for unwatched servers", following.doubt_the_unwatched, 60),
            ("Sharing the quotas out", rooms.review, rooms.REVIEW_SECONDS),
            ("Scheduling reclamation", scheduling.run_round, scheduling.ROUND_SECONDS),
            ("Scheduling copies", copying.run_round, scheduling.ROUND_SECONDS),
            ("Destroying keys", keeping.destroy_those_due, keeping.ROUND_SECONDS),
        )
    ]
    metrics.serve(cloud)
    by_topic: dict[str, list[object]] = {
        messages.CONTROLLER_TOPIC: endpoints(cloud, restores.wake),
        messages.REPORT_TOPIC: [Reports(cloud)],
    }
    servers = [rpc.server(transport, t, conf.controller.host, each) for t, each in by_topic.items()]
    daemon.serve(servers, [restores, *loops])
