"""ConSnap on the kinds of queue that RabbitMQ 4 replicates, set up as the manual says."""

import contextlib
import os
import re

import pytest

from tests.cloud import rig
from tests.cloud.test_faults import AGENTS, CONTROLLERS, wait_for_the_service
from tests.guest.vm import ROOT

SERVICES = ["consnap-api", *CONTROLLERS, *AGENTS]
FILES = [rig.STATE / f"etc/{name}.conf" for name in ("consnap", "consnap-agent")]


def rabbitmqctl(*arguments):
    variables = {"HOME": str(rig.STATE / "rabbitmq"), "RABBITMQ_CONF_ENV_FILE": "/dev/null"}
    command = ["/usr/lib/rabbitmq/bin/rabbitmqctl", "--silent", "--node", "rabbit@localhost"]
    return rig.run(*command, *arguments, env=os.environ | variables).stdout


def restart(user):
    rig.services("kill", *SERVICES)
    rig.services("start", *SERVICES)
    wait_for_the_service(user)


@pytest.fixture
def quorum_queues(alice):
    """In a virtual host of their own, for a queue cannot change its kind."""
    manual = (ROOT / "docs/install.md").read_text()
    (options,) = re.findall(r"```\n(\[oslo_messaging_rabbit\]\n.*?)```", manual, re.DOTALL)
    with contextlib.ExitStack() as undo:
        rabbitmqctl("add_vhost", "quorum")
        undo.callback(rabbitmqctl, "delete_vhost", "quorum")
        rabbitmqctl("set_permissions", "--vhost", "quorum", "cloud", ".*", ".*", ".*")
        undo.callback(restart, alice)
        for file in FILES:
            undo.callback(file.write_text, text := file.read_text())
            file.write_text(re.sub(r"(transport_url = .*)", r"\1quorum", text) + f"\n{options}")
        restart(alice)
        yield


def test_a_server_is_protected_and_restored_across_a_crash_of_the_broker(
    alice, quorum_queues, tenancy
):
    one = tenancy.protected()
    good = alice.point_now(one.protection, pinned=True)
    kinds = rabbitmqctl("list_queues", "--vhost", "quorum", "type").split()
    assert set(kinds) == {"quorum", "stream"}

    def every_controller_hears_the_agent():
        """They take requests in turns. One that is made as they reconnect may be lost."""
        with contextlib.suppress(rig.ApiError):
            return all(alice.point_now(one.protection) for _ in range(2 * len(CONTROLLERS)))

    # A controller's first call makes its queue for replies. RabbitMQ saves a queue's name only
    # seconds later, and after a crash in between the queue never has a leader again.
    rig.wait_for(every_controller_hears_the_agent, "the queues")
    rabbitmqctl("eval", "[dets:sync(Table) || Table <- dets:all()].")
    rig.services("kill", "rabbitmq")
    rig.services("start", "rabbitmq")
    rig.wait_for(every_controller_hears_the_agent, "the service")
    one.server.damage()
    alice.restore(one.protection, good)
    one.server.assert_at_work(one.pids)
