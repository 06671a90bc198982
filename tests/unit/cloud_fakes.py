"""A controller's parts on SQLite, with Nova, the agents and the clock under a test's control."""

import dataclasses
import tempfile
import time
import unittest
import uuid
from unittest import mock

from oslo_context.context import RequestContext
from oslo_messaging import ExpectedException

from consnap_agent.service import messages
from consnap_agent.service.refusals import Forbidden, Unavailable
from consnap_agent.units import SECOND
from nova_consnap import conf
from nova_consnap.controller import assembly, restoring
from nova_consnap.controller.cinder import Volume
from nova_consnap.controller.cloud import Cloud
from nova_consnap.controller.neutron import Port
from nova_consnap.controller.nova import Nova, Server
from nova_consnap.controller.reports import Reports
from nova_consnap.db import migration
from nova_consnap.db.database import Database
from nova_consnap.db.tables import restores

ALICE = RequestContext(project_id="alpha", overwrite=False)
BOB = RequestContext(project_id="beta", overwrite=False)
ADMIN = RequestContext(project_id="admin", is_admin=True, overwrite=False)
SIZES = {"ram": 192, "vcpus": 1, "disk": 1, "ephemeral": 0, "swap": 0}
MAC = "fa:16:3e:00:00:01"
HARDWARE = {
    "flavor_id": "small",
    "flavor_name": "small",
    "sizes": SIZES,
    "image_id": "image",
    "disks": {"vda": "disk"},
    "macs": [MAC],
    "bound_to_host": [],
}


def server(host="a", **changes):
    usual = Server(
        str(uuid.uuid4()), "web", "alpha", host, "ACTIVE", None, False, SIZES, frozenset(), [], ""
    )
    return dataclasses.replace(usual, **changes)


class FakeNeutron:
    def __init__(self):
        self.by_id, self.made = {}, []
        self.security = {"network": True, "bare": False}
        self.groups = {"id-open": "open", "id-strict": "strict"}

    def add(self, mac, device_id, groups, network_id="network", description=""):
        port = Port(str(uuid.uuid4()), mac, network_id, device_id, description, groups)
        self.by_id[port.id] = port
        return port.id

    def change(self, port_id, **changes):
        self.by_id[port_id] = dataclasses.replace(self.by_id[port_id], **changes)

    def ports(self, name=None, project_id=None, mac_address=None, **equal):
        equal |= {"mac": mac_address} if mac_address else {}
        return [port for port in self.by_id.values() if equal.items() <= vars(port).items()]

    def has_port_security(self, tenant, network_id):
        return self.security.get(network_id)

    def group_name(self, tenant, group_id):
        return self.groups.get(group_id)

    def create_port(self, tenant, values):
        self.made.append(values)
        groups = values.get("security_groups")
        return self.add("", "", groups, values["network_id"], values["description"])

    def delete_port(self, port_id):
        del self.by_id[port_id]


class FakeCinder:
    def __init__(self):
        self.by_id, self.limit = {}, 10

    def volume(self, volume_id, tenant=None):
        return self.by_id.get(volume_id)

    def marked(self, project_id, key, value):
        return [each for each in self.by_id.values() if each.metadata.get(key) == value]

    def type_ids(self, tenant):
        return {"fast": "id-fast"}

    def create(self, tenant, values):
        if len(self.by_id) >= self.limit:
            raise Forbidden("Cinder refuses: too many volumes")
        made = Volume(str(uuid.uuid4()), "available", "fast", "", values["metadata"], {})
        self.by_id[made.id] = made
        return made.id

    def check_quota(self, tenant, gibibytes):
        pass

    def set_bootable(self, volume_id, image):
        pass

    def delete(self, volume):
        del self.by_id[volume.id]


class FakeGlance:
    def __init__(self):
        self.images = {}

    def upload(self, tenant, id, name, qcow2):
        self.images[id] = b""
        self.images[id] = b"".join(qcow2)

    def delete(self, id):
        self.images.pop(id, None)


class FakeNova(Nova):
    def __init__(self):
        self.servers, self.reboots, self.lookups = {}, [], 0
        self.neutron, self.cinder, self.requests = FakeNeutron(), FakeCinder(), []
        self.hosts, self.full_hosts = {"a", "one without an agent"}, set()
        self.glance, self.keystone = FakeGlance(), mock.Mock(**{"delegate.return_value": "trust"})

    def add(self, **values):
        added = server(**values)
        self.servers[added.id] = added
        return added.id

    def change(self, server_id, **changes):
        self.servers[server_id] = dataclasses.replace(self.servers[server_id], **changes)

    def server(self, server_id):
        self.lookups += 1
        return self.servers.get(server_id)

    def networks(self, server_id):
        return {MAC: "network"}

    def usable_hosts(self):
        return self.hosts

    def hosts_with_room(self, sizes):
        return self.hosts - self.full_hosts

    def missing_for_volumes(self):
        return ""

    def flavor_sizes(self, tenant, flavor_id):
        return SIZES

    def create_server(self, tenant, request):
        self.requests.append(request)
        return self.add(host=request.get("host"), status="BUILD", task="spawning")

    def hard_reboot(self, server_id, tenant=None):
        self.reboots.append(server_id)
        self.change(server_id, task="rebooting_hard")

    def delete_server(self, server_id, tenant=None):
        del self.servers[server_id]


class FakeAgents:
    """Keeps each host's assignments, and every cast."""

    def __init__(self):
        self.assigned, self.casts, self.answers = {}, [], {}
        self.answers |= {"work.cancel_restore": None, "stores.page": []}
        self.is_cut_off = False

    def cast(self, method, args, server=None, fanout=False):
        if self.is_cut_off:
            raise Unavailable("the compute node does not answer")
        self.casts.append((method, server, args))
        if method == "work.assign":
            self.assigned[server] = args["assignments"]

    def call(self, context, method, args, **to):
        if self.is_cut_off:
            raise Unavailable("the compute node does not answer")
        return self.answers[method]


class ControllerTest(unittest.TestCase):
    def setUp(self):
        self.now = 1_800_000_000 * SECOND
        self.enterContext(mock.patch.object(time, "time_ns", self._tick))
        self.conf = conf.parse(conf.create(), [], [])
        folder = self.enterContext(tempfile.TemporaryDirectory())
        self.conf.set_override("connection", f"sqlite:///{folder}/db", "database")
        self.conf.set_override("sqlite_synchronous", False, "database")
        self.nova, self.agents = FakeNova(), FakeAgents()
        self.cloud = Cloud(self.conf, Database(self.conf), self.agents, self.nova, mock.Mock())
        self.addCleanup(self.cloud.db.engine.dispose)
        migration.sync(self.cloud.db)
        for endpoint in [*assembly.endpoints(self.cloud, lambda: None), Reports(self.cloud)]:
            setattr(self, endpoint.target.namespace, _Direct(endpoint))

    def _tick(self):
        self.now += 1000
        return self.now

    def report(self, host="a", pool="pool", sizes=None, summary=None, **changes):
        """As the host's agent would, of what it has been told. `summary` changes each one."""
        assigned = self.agents.assigned.get(host, [])
        usual = {"state": "protecting", "reason": "", "engine": "cow", "achieved_interval": 1}
        usual |= {"pause": 1, "oldest_at": 1, "newest_at": self.now, "newest_id": 9}
        summary = usual | (summary or {})
        report = {
            "host": host,
            "version": "1",
            "pool_id": pool,
            "capacity": 100,
            "free": 90,
            "abilities": {},
            "period": 15 * SECOND,
            "digest": messages.digest(
                (each["store"], each["generation"], each["policy"]["revision"]) for each in assigned
            ),
            "summaries": [
                summary | {"store": a["store"], "size": (sizes or {}).get(a["protection_id"], 1)}
                for a in assigned
            ],
            "doubtful": [],
            "strangers": [],
            "leases": [],
        }
        self.reports.host(None, report | changes, self._tick())

    def protect(self, host="a", policy_id=None):
        return self.protections.create(ALICE, self.nova.add(host=host), policy_id)

    def policy(self, context=ALICE, is_public=False, **values):
        usual = {
            "name": str(uuid.uuid4()),
            "interval": SECOND,
            "retention": "all:1h",
            "max_size": 10**9,
        }
        return self.policies.create(context, usual | values, is_public)


class RestoreTest(ControllerTest):
    """One protected server, whose agent answers as a test tells it."""

    def setUp(self):
        super().setUp()
        self.report()
        self.protection = self.protect()
        self.server_id = self.protection["server_id"]
        self.agents.answers["stores.find"] = {"id": 7, "taken_at": 1, "hardware": HARDWARE}

    def start(self, new_server=None):
        self.restore = self.restores.create(ALICE, self.protection["id"], 7, None, new_server)

    def step(self, phase, after=SECOND, **state):
        self.now += after
        usual = {"phase": phase, "method": "cold", "undo_point": None, "reason": ""}
        self.agents.answers["work.restore"] = usual | state
        with self.cloud.db.transaction() as db:
            rows = db.execute(restores.select().where(restores.c.check_at <= self.now)).all()
        for row in rows:
            # A second controller that has read the same row
            for _ in range(2):
                restoring.step(self.cloud, row)
        return self.restores.show(ALICE, self.restore["id"])


class _Direct:
    """Calls an endpoint, and raises its refusals as a caller would see them."""

    def __init__(self, endpoint):
        self._endpoint = endpoint

    def __getattr__(self, name):
        def call(*arguments, **options):
            try:
                return getattr(self._endpoint, name)(*arguments, **options)
            except ExpectedException as error:
                raise error.exc_info[1] from None

        return call
