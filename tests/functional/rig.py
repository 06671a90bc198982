"""Driving ConSnap on a test guest: through the command, or an epoch at a time."""

import collections
import contextlib
import dataclasses
import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

from consnap_agent import conf
from consnap_agent.capture import Capturer
from consnap_agent.copies import opening
from consnap_agent.engines.base import Ability, Data, Patches, Zeroes
from consnap_agent.engines.cow import CowEngine
from consnap_agent.engines.stock import migration
from consnap_agent.engines.stock.engine import StockEngine
from consnap_agent.errors import CommandError
from consnap_agent.flush import FlushController
from consnap_agent.keys import key_file
from consnap_agent.machine import Instant
from consnap_agent.monitors.address import Address
from consnap_agent.monitors.libvirt import LibvirtMonitor
from consnap_agent.monitors.qmp import QmpMonitor
from consnap_agent.progress import Progress
from consnap_agent.protection import Protection
from consnap_agent.restore.export import export
from consnap_agent.store.file_backend import FileBackend
from consnap_agent.store.store import Store
from consnap_agent.store.writer import Writer
from tests.functional import oracle
from tests.guest.vm import CONSNAP, PATIENCE, wait_for

_PASSING = "disk I/O did not finish|too fast for a short pause|TPM"


def consnap(*arguments, status=0, timeout=PATIENCE, **options):
    command = [CONSNAP, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert status is None or result.returncode == status, result
    return result


def start(*arguments):
    return subprocess.Popen([CONSNAP, *map(str, arguments)])


def refusal(*arguments, **options):
    """Run a command that must fail with one line, and return the line."""
    result = consnap(*arguments, status=None, **options)
    assert result.returncode in (1, 2), result
    assert not result.stdout, result
    (line,) = result.stderr.splitlines()
    return line


def points(store):
    return json.loads(consnap("points", "--store", store, "-f", "json").stdout)


def status(store, *arguments):
    return json.loads(consnap("status", "--store", store, "-f", "json", *arguments).stdout)


def open_store(path, keyring=None):
    """With the key that the commands would use. It may be a copy."""
    if not keyring and (name := os.environ.get(key_file.VARIABLE)):
        keyring = key_file.KeyFile(Path(name))
    return opening.open_store(str(path), "file", keyring)


def newest_id(path):
    store = open_store(path)
    if not store.exists():
        return 0
    with store.reading() as history:
        return history.catalog.last_id


def record(path, point_id):
    with open_store(path).reading() as history:
        return history.point(point_id)


@contextlib.contextmanager
def tmpfs(path, options):
    path.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", options, "consnap-test", path], check=True)
    try:
        yield path
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)


def flip_a_bit(store, entry):
    """Damage the stored bytes of one entry of a map."""
    segment, offset = divmod(int(entry["position"]) + int(entry["length"]) - 9, 2**32)
    with open(store / f"segments/{segment:010d}", "r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 1]), offset)


def tree(*folders):
    """Every file's bytes and time of change, to show that nothing was touched."""
    paths = [path for top in folders if top.exists() for path in (top, *top.rglob("*"))]
    return {p: (p.stat().st_mtime_ns, p.is_file() and hash(p.read_bytes())) for p in paths}


def differences(store, point_id, expected):
    """Export a point, and compare it with what the oracle dumped."""
    with tempfile.TemporaryDirectory() as folder, open_store(store).reading() as history:
        export(history, history.point(point_id), Path(folder))
        return oracle.read_export(folder).differences(expected)


@contextlib.contextmanager
def restored(vm, store, point="latest", **options):
    """Export a point with the command, and run it."""
    folder = Path(tempfile.mkdtemp(dir=vm.folder.parent))
    consnap("export", "--store", store, point, folder)
    with vm.restored(folder, folder, **options) as copy:
        copy.load(folder / "state.migration").qmp("cont")
        yield copy
    shutil.rmtree(folder)


def protection(vm, backend, **settings):
    return Protection(Address("qmp", str(vm.qmp_path)), Store(backend), conf.load(**settings))


class Protect:
    """`consnap protect` in the background, of a Vm or of a domain's name."""

    def __init__(self, vm, store, *arguments):
        self.store = store
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        address = ["--domain", vm] if isinstance(vm, str) else ["--qmp", vm.qmp_path]
        command = [CONSNAP, "protect", *address, "--store", store, *arguments]
        self.process = subprocess.Popen(command, stdout=self._log, stderr=self._log)

    def output(self):
        return os.pread(self._log.fileno(), 2**24, 0).decode()

    def progress(self):
        return Progress.read(FileBackend(str(self.store)))

    def wait_for(self, condition, what):
        def check():
            assert self.process.poll() is None, self.output()
            return condition()

        try:
            return wait_for(check, what)
        except TimeoutError as error:
            raise TimeoutError(f"{error}: {self.output()}") from None

    def wait_for_points(self, count=3):
        """Wait for that many more, and return the newest id."""
        wanted = newest_id(self.store) + count
        self.wait_for(lambda: newest_id(self.store) >= wanted, f"point {wanted}")
        return newest_id(self.store)

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        assert self.process.wait(PATIENCE) == 0, self.output()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()


class PreCopyEngine(StockEngine):
    """As where userfaultfd is denied."""

    methods = (migration.PRE_COPY,)


class Session:
    """The agent's parts, in the test's own process, so that it can act in mid-epoch."""

    def __init__(self, vm, store, engine=CowEngine, backend=None, unshared=(), **settings):
        self.vm = vm
        self.store = store
        self.counters = collections.Counter()
        with contextlib.ExitStack() as stack:
            monitor = LibvirtMonitor(vm) if isinstance(vm, str) else QmpMonitor(str(vm.qmp_path))
            self.monitor = stack.enter_context(contextlib.closing(monitor))
            loaded = dataclasses.replace(conf.load(**settings), unshared=unshared)
            self.engine = engine(self.monitor, loaded)
            stack.callback(self.engine.close)
            opened = Store(backend) if backend else open_store(store)
            self.writer = stack.enter_context(Writer(opened, self.monitor.identity()))
            self._resources = stack.pop_all()
        self.capturer = Capturer(self.monitor, self.engine, self.writer, FlushController())

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._resources.close()

    def epoch(self, at_instant=None, **options):
        """Run one epoch. The active save thread is held back while `at_instant` runs."""
        sent = collections.defaultdict(set)

        def observe(event):
            units = []
            if isinstance(event, Instant) and at_instant:
                at_instant()
                self.engine.suspend(0)
            elif isinstance(event, Data | Patches | Zeroes):
                units = event.units.tolist()
            if units:
                assert sent[event.region].isdisjoint(units), "a unit was saved twice in an epoch"
                sent[event.region].update(units)

        if at_instant:
            self.engine.suspend(3600 * 10**9)
        epoch = self.capturer.take_point(observe, **options)
        self.engine.suspend(0)
        self.counters.update(epoch.end.counters)
        return epoch

    def _complete(self, *arguments, **options):
        """Whatever runs beside the test may hold up the host's disk, or the save thread."""

        def attempt():
            epoch = self.epoch(*arguments, **options)
            assert epoch.point or re.search(_PASSING, epoch.end.reason), epoch.end
            return epoch.point

        return wait_for(attempt, "the guest's disks")

    def point(self, count=1):
        return [self._complete() for _ in range(count)][-1]

    def witnessed_point(self, meanwhile=None):
        """Take a point, and return it with the oracle's dump of its instant.

        The guest runs until the pause, is dumped there, and runs `meanwhile` (by default, more of
        its loads) before the active save thread may start.
        """
        dumps = []
        meanwhile = meanwhile or (lambda: self.vm.wait_for_progress(100))

        def at_instant():
            dumps.append(oracle.dump(self.vm))
            self.vm.qmp("cont")
            meanwhile()

        if Ability.REWIND in self.engine.abilities:
            point = self._complete(at_instant, stay_paused=True)
        else:
            with self.watching_commands(dumps, meanwhile):
                point = self._complete()
        return point, dumps[0]

    def watching_commands(self, dumps, meanwhile):
        """For the stock engine: dump before the command that ends its pause, and hold its disks'
        copies back until `meanwhile` has run.
        """
        execute, waiting = self.monitor.execute, [meanwhile]

        def watched(command, arguments=None):
            if command in ("transaction", "migrate"):
                capabilities = execute("query-migrate-capabilities")
                if {"capability": "background-snapshot", "state": True} in capabilities:
                    if command == "migrate":
                        dumps.append(oracle.dump(self.vm))
                    for action in arguments.get("actions", [])[1::2]:
                        action["data"]["speed"] = 1
            elif command == "migrate-continue":
                dumps.append(oracle.dump(self.vm))
            elif command == "query-jobs" and dumps and waiting:
                waiting.pop()()
                for job in execute("query-block-jobs"):
                    with contextlib.suppress(CommandError):
                        execute("block-job-set-speed", {"device": job["device"], "speed": 0})
            return execute(command, arguments)

        return mock.patch.object(self.monitor, "execute", watched)

    def assert_exact(self, meanwhile=None):
        point, dump = self.witnessed_point(meanwhile)
        assert differences(self.store, point.id, dump) == {}
        return point
