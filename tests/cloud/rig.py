"""The cloud of tools/cloud.sh, as its users and its operator see it."""

import contextlib
import functools
import json
import os
import re
import select
import subprocess
import sys
import time
import tty
from datetime import UTC, datetime
from pathlib import Path
from xml.etree import ElementTree

import jsonschema
import pymysql
import yaml
from keystoneauth1.identity import v3
from keystoneauth1.session import Session
from oslo_config import cfg

from consnap_agent.keys import key_file
from consnap_agent.keys.keyring import Keyring
from consnap_agent.service import messages, rpc
from nova_consnap.api import openapi
from nova_consnap.osc.client import SERVICE_TYPE, ApiError, Client
from tests.functional import rig
from tests.guest.vm import ROOT, Guest

STATE = Path(os.environ.get("CONSNAP_CLOUD", "/nonexistent"))
CONFIGURATION = ["--config-file", str(STATE / "etc/consnap.conf")]
PATIENCE = 240
HOSTS = "compute1", "compute2"
CONTROLLERS = ["consnap-controller1", "consnap-controller2"]
AGENTS = ["consnap-agent1", "consnap-agent2"]
# The last is compute1's now.
_pools = ["stores"]


def wait_for(condition, what, patience=PATIENCE):
    """Asks seldom, for each question costs the cloud's services a good deal."""
    deadline = time.monotonic() + patience
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.4)
    return result


def run(*command, status=0, **options):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE, **options
    )
    if result.returncode != status:
        raise AssertionError(f"{command} gave {result.returncode}:\n{result.stdout}{result.stderr}")
    return result


def services(action, *names):
    run(ROOT / "tools/cloud.sh", action, *names)


def manage(program, *arguments, status=0):
    command = Path(sys.executable).with_name(program)
    return run(command, *CONFIGURATION, *arguments, status=status)


def libvirt_uri(host):
    return f"qemu+unix:///system?socket={STATE}/{host}/libvirt-sock"


def virsh(host, *arguments):
    return run("virsh", "--connect", libvirt_uri(host), *arguments).stdout.strip()


def log(name):
    return (STATE / f"log/{name}.log").read_text(errors="replace")


def pid_of(name):
    return int((STATE / "pid" / name).read_text())


def store_path(protection, number=0, pool=None):
    return STATE / (pool or _pools[-1]) / f"{protection['id']}.{number}/history"


class _HostsKeys(Keyring):
    def unwrap(self, wrapped, context):
        path = next(STATE.glob(f"compute*/run/consnap/keys/{wrapped.fingerprint}"))
        return key_file.read(path).unwrap(wrapped, context)

    def for_new_stores(self):
        return None


def open_store(protection):
    return rig.open_store(store_path(protection), _HostsKeys())


def stored_points(protection):
    """Straight from the store, with no service in between."""
    store = open_store(protection)
    if not store.exists():
        return []
    with store.reading() as history:
        return list(history.catalog.points())


def refusal(status, action, *arguments, **options):
    """Return what the API says against something."""
    try:
        result = action(*arguments, **options)
    except ApiError as error:
        assert error.status == status, error
        return error.detail
    raise AssertionError(f"not refused: {result}")


class CheckedClient(Client):
    """Holds each reply to the OpenAPI description."""

    def request(self, method, *path, **options):
        reply = super().request(method, *path, **options)
        given = "/v1/" + "/".join(map(str, path))
        (operation,) = (
            operations[method.lower()]
            for template, operations in openapi.description()["paths"].items()
            if re.fullmatch(re.sub("{.*?}", "[^/]+", template), given)
        )
        success = next(iter(operation["responses"].values()))
        if reply is None:
            success = operation["responses"].get("202", success)
        schema = success.get("content", {}).get("application/json", {}).get("schema")
        components = {"components": openapi.description()["components"]}
        jsonschema.validate(reply, (schema or {"type": "null"}) | components)
        return reply


class User:
    def __init__(self, name, like=None, **login):
        """`like` names the entry of clouds.yaml for a user who has none."""
        clouds = yaml.safe_load(Path(os.environ["OS_CLIENT_CONFIG_FILE"]).read_text())["clouds"]
        self.name = name
        self.session = Session(
            v3.Password(**clouds[like or name]["auth"] | {"username": name} | login)
        )
        self.api = CheckedClient(self.session)

    @property
    def project_id(self):
        return self.session.get_project_id()

    @property
    def url(self):
        return self.session.get_endpoint(service_type=SERVICE_TYPE)

    def call(self, service, method, path, body=None):
        reply = self.session.request(
            path,
            method,
            json=body,
            endpoint_filter={"service_type": service},
            headers={"OpenStack-API-Version": "compute 2.95, volume 3.42"},
        )
        return reply.json() if reply.content else None

    def openstack(self, *arguments, status=0):
        return run("openstack", "--os-cloud", self.name, *arguments, status=status)

    def json(self, *arguments):
        return json.loads(self.openstack(*arguments, "-f", "json").stdout)

    @functools.cached_property
    def image(self):
        return self.call("image", "GET", "/v2/images?name=guest")["images"][0]["id"]

    @functools.cached_property
    def network(self):
        return self.call("network", "GET", "/v2.0/networks")["networks"][0]["id"]

    def wait_for_restore(self, restore):
        def over():
            with contextlib.suppress(ApiError):
                now = self.api.restores.get(restore["id"])
                return now["status"] != "running" and now

        return wait_for(over, "the restore")

    def restore(self, protection, point, **options):
        restore = self.api.restores.create(
            protection_id=protection["id"], point_id=point["id"], **options
        )
        restore = self.wait_for_restore(restore)
        assert restore["status"] == "succeeded", restore
        return restore

    def wait_for_status(self, protection, status):
        seen = {}

        def reached():
            seen.update(self.api.protections.get(protection["id"]))
            return seen["status"] == status

        try:
            wait_for(reached, f"the status {status}")
        except TimeoutError as error:
            raise TimeoutError(f"{error}: {seen}") from None
        return seen

    def point_now(self, protection, **pin):
        """Waits until the protection takes points at all."""

        def take():
            try:
                return self.api.points(protection["id"]).create(**pin)
            except ApiError as error:
                assert error.status in (409, 503), error

        return wait_for(take, "a point")


@functools.cache
def admin():
    return User("admin")


def wait_until_nova_misses(host):
    def is_down():
        found = admin().call("compute", "GET", f"/os-services?host={host}")
        return found["services"][0]["state"] == "down"

    wait_for(is_down, "Nova to miss the host")


@contextlib.contextmanager
def disabled(host):
    (service,) = admin().call("compute", "GET", f"/os-services?host={host}")["services"]
    path = f"/os-services/{service['id']}"
    admin().call("compute", "PUT", path, {"status": "disabled"})
    try:
        yield
    finally:
        admin().call("compute", "PUT", path, {"status": "enabled"})


@contextlib.contextmanager
def agents_set(lines_by_host):
    """Run these hosts' agents with more lines in [agent]."""
    names, name = [f"consnap-agent{host[-1]}" for host in lines_by_host], f"t{time.time_ns()}.conf"
    paths = [STATE / f"etc/{agent}.conf.d" / name for agent in names]

    def restart():
        services("stop", *names)
        since = datetime.now(UTC)
        services("start", *names)
        wait_for(
            lambda: all(
                datetime.fromisoformat(each["seen_at"]) > since
                for each in admin().api.services.list()
            ),
            "the agents' reports",
        )

    for path, lines in zip(paths, lines_by_host.values(), strict=True):
        path.write_text(f"[agent]\n{lines}\n")
    try:
        restart()
        yield
    finally:
        for path in paths:
            path.unlink()
        restart()


@contextlib.contextmanager
def pools(*folders):
    """Give the hosts these pools, which are under the cloud's folder."""
    lines, owner = {}, (STATE / "stores").stat()
    for host, folder in zip(HOSTS, folders, strict=True):
        (STATE / folder).mkdir(0o700, exist_ok=True)
        os.chown(STATE / folder, owner.st_uid, owner.st_gid)
        state_dir = STATE / "host/consnap" / folder.replace("/", "-")
        lines[host] = f"store_root = {STATE / folder}\nstate_dir = {state_dir}"
    _pools.append(folders[0])
    try:
        with agents_set(lines):
            yield
    finally:
        _pools.pop()


@contextlib.contextmanager
def without_the_database():
    """Afterwards the controllers run on an empty one, which both agents have reported to."""
    services("kill", *CONTROLLERS)
    with pymysql.connect(unix_socket="/run/mysqld/mysqld.sock") as connection:
        connection.query("DROP DATABASE consnap")
        connection.query("CREATE DATABASE consnap")
    try:
        yield
    finally:
        manage("consnap-manage", "db", "sync")
        services("start", *CONTROLLERS)
    wait_for(lambda: len(list(admin().api.services.list())) == 2, "the agents")


@contextlib.contextmanager
def stopped(*names):
    services("kill", *names)
    try:
        yield
    finally:
        services("start", *names)


def ask_agent(host, method, **arguments):
    """As a controller does."""
    conf = cfg.ConfigOpts()
    conf(CONFIGURATION)
    transport = rpc.transport(conf)
    try:
        client = rpc.Client(transport, messages.AGENT_TOPIC, "the agent", 30)
        return client.call(None, method, arguments, server=host)
    finally:
        transport.cleanup()


class _Terminal:
    """A pty that a Guest can use like a socket."""

    def __init__(self, path):
        self._fd = os.open(path, os.O_RDWR | os.O_NOCTTY)
        tty.setraw(self._fd)

    def settimeout(self, seconds):
        self._seconds = seconds

    def recv(self, size):
        if not select.select([self._fd], [], [], self._seconds)[0]:
            raise TimeoutError
        return os.read(self._fd, size)

    def sendall(self, data):
        os.write(self._fd, data)

    def close(self):
        os.close(self._fd)


class Server:
    def __init__(self, user, id):
        self.user, self.id = user, id

    @classmethod
    def create(cls, user, name, **options):
        request = {"name": name, "flavorRef": "small", "imageRef": user.image}
        request |= {"networks": [{"uuid": user.network}]} | options
        return cls(
            user, user.call("compute", "POST", "/servers", {"server": request})["server"]["id"]
        )

    def show(self):
        return admin().call("compute", "GET", f"/servers/{self.id}")["server"]

    @property
    def host(self):
        return self.show()["OS-EXT-SRV-ATTR:host"]

    @property
    def port(self):
        (ports,) = self.show()["addresses"].values()
        return ports[0]["OS-EXT-IPS-MAC:mac_addr"], ports[0]["addr"]

    def wait(self, status="ACTIVE"):
        def settled():
            now = self.show()
            assert status == "ERROR" or now["status"] != "ERROR" or now["OS-EXT-STS:task_state"], (
                now
            )
            return now["status"] == status and not now["OS-EXT-STS:task_state"]

        wait_for(settled, f"the server to be {status}")
        return self

    def act(self, action, arguments=None, then="ACTIVE", by=None):
        """Fails if Nova records the action as failed, whatever the status is afterwards."""
        (by or self.user).call("compute", "POST", f"/servers/{self.id}/action", {action: arguments})
        self.wait(then)
        actions = admin().call("compute", "GET", f"/servers/{self.id}/os-instance-actions")
        assert not actions["instanceActions"][0]["message"], actions

    def live_migrate(self):
        """Return the host that it has left."""
        before = self.host
        self.act("os-migrateLive", {"host": None, "block_migration": "auto"}, by=admin())
        assert self.host != before
        return before

    def delete(self):
        if self.exists():
            admin().call("compute", "DELETE", f"/servers/{self.id}")

    def exists(self):
        listed = admin().call("compute", "GET", f"/servers?all_tenants=1&uuid={self.id}")
        return bool(listed["servers"])

    def definition(self):
        return ElementTree.fromstring(virsh(self.host, "dumpxml", self.id))

    def generation_id(self):
        """As QEMU shows it to the guest."""
        question = json.dumps({"execute": "query-vm-generation-id"})
        return json.loads(virsh(self.host, "qemu-monitor-command", self.id, question))["return"][
            "guid"
        ]

    @contextlib.contextmanager
    def shell(self):
        path = self.definition().find("devices/serial/source").get("path")
        with contextlib.closing(_Terminal(path)) as terminal:
            guest = Guest(terminal, [])

            def answers():
                with contextlib.suppress(RuntimeError):
                    return guest.run("echo here", 3) == "here"

            wait_for(answers, "the guest's shell")
            yield guest

    def start_work(self, disk="vda"):
        """Return the ids of the loads, which check the guest's RAM and disk against each other."""
        with self.shell() as guest:
            guest.run(
                f"workload ram 4 100 && workload disk /dev/{disk} 1 20 && echo precious >/tmp/file"
            )
            guest.run(f"ip address add {self.port[1]}/24 dev eth0 && ip link set eth0 up")
            return [load.pid for load in guest.check()]

    def damage(self, disk="vda"):
        with self.shell() as guest:
            guest.run(f"killall workload; rm /tmp/file; workload zero /dev/{disk} 0 1048576")

    def assert_at_work(self, pids):
        with self.shell() as guest:
            assert guest.run("cat /tmp/file") == "precious"
            assert [load.pid for load in guest.check()] == pids

    def is_damaged(self):
        with self.shell() as guest:
            return guest.run("ls /tmp/file >/dev/null 2>&1; echo $?") != "0"
