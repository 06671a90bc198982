"""A compute node for the real restore job, agent, watcher and guard, with all else modelled."""

import collections
import contextlib
import dataclasses
import functools
import os
import time
import types
import uuid
from pathlib import Path
from unittest import mock

from consnap_agent import conf
from consnap_agent.errors import MonitorError, RewindFailed
from consnap_agent.restore import rewind_request
from consnap_agent.service import cold_restore, files, restore_job
from consnap_agent.service.handover import Handover, Mark
from consnap_agent.service.nova_driver import filling, loader, presence
from consnap_agent.service.nova_driver.fill_notice import FillNotice
from consnap_agent.service.nova_driver.guard_orders import GuardOrder
from consnap_agent.service.restore_record import FINAL, RestoreRecord
from consnap_agent.service.restores import Restores
from consnap_agent.store import fills, intent
from consnap_agent.store.records import Kind
from nova_consnap.virt import definitions, guard
from nova_consnap.virt.watcher import Watcher
from tests.unit.fakes import MemoryBackend

OLD, NEW = ["old"] * 3, ["new"] * 3
Point = collections.namedtuple("Point", "id kind parent disk clock", defaults=[0])
_settings = functools.cache(conf.load)


class Killed(BaseException):
    """Ends the job, wherever it is."""


@dataclasses.dataclass
class Domain:
    id: int
    is_paused: bool
    mark: Mark | None = None
    # The name of the fill that is under way, and the chunks that it has yet to write
    fill: int = 0
    absent: dict = dataclasses.field(default_factory=dict)


class Node:
    """`step` is called before each thing that the job or the driver does."""

    def __init__(self, stack, folder, is_running):
        self.server_id, self.folder = str(uuid.uuid4()), Path(folder, "handover")
        self.folder.mkdir()
        self.disk, self.metadata, self.points = list(NEW), {}, [Point(1, 0, 0, OLD)]
        self.last_domain = 1
        self.domain = Domain(1, is_paused=False) if is_running else None
        self.steps, self.faults, self._armed = 0, {}, {}
        self.clock = self.libvirt_back_at = self.nova_back_at = 0.0
        self.is_disk_failing = self.is_cancelled = self.is_instant = False
        self.task = self.order = None
        self._watcher = Watcher(self.folder, self._obey)
        stack.callback(lambda: self._watcher.close())
        self._files, self.backend = Handover(self.folder, self.server_id), MemoryBackend()

        store = mock.Mock(backend=self.backend, reading=self._reading)
        store.is_being_written.return_value = False
        pool = mock.Mock(root=Path("/pool"))
        pool.store.return_value, pool.label.return_value = store, {"host": "a", "details": {}}
        self.setup = mock.Mock(host="a", pool=pool, state_dir=folder, start=self._start)
        self.setup.settings.return_value = _settings()
        self.setup.handover_dir = str(self.folder)
        self.agent, self._started = Restores(self.setup), []

        write = files.write

        def stepping_write(*arguments):
            self.step()
            write(*arguments)

        for owner, name, value in (
            (os, "fsync", lambda fd: None),
            (time, "sleep", self.wait),
            (time, "monotonic", lambda: self.clock),
            (files, "write", stepping_write),
            (restore_job, "Domains", lambda: self),
            (rewind_request, "rewind", self._rewind),
            (cold_restore, "prepare", lambda *arguments, **options: "<domain/>"),
            (loader, "PointReader", lambda *arguments: mock.Mock()),
            (filling, "Server", self._server),
            (filling.serving, "take_over", lambda store, fill, show: self._fill(fill.name)),
            (filling.standing, "is_here", lambda fill: self._is_filling(fill.name)),
        ):
            stack.enter_context(mock.patch.object(owner, name, value))
        presence.fault(str(self.folder))
        self._is_in_job = False

    def is_mixed(self):
        return len(set(self.disk)) > 1

    def step(self):
        # So it holds wherever Nova takes the server, should the host end here.
        assert guard.is_up(self.metadata) or not self.is_mixed(), "mixed disks have no guard"
        if self._is_in_job:
            self.steps += 1
            self.faults.pop(self.steps, lambda node: None)(self)

    def wait(self, seconds):
        """The others act while the job waits."""
        self.clock += max(seconds, 1)
        assert self.clock < 20000, "it never ends"
        if self.clock < self.nova_back_at:
            return
        self._watcher.look()
        if self.order and not self.task and not self.is_cancelled:
            record = RestoreRecord(self.setup.state_dir, self.order["id"])
            if record.read()["state"]["phase"] == "restarting":
                self.task = self.hard_reboot()
        if self.task and not next(self.task, False):
            self.task = None

    # The faults

    def kill_job(self):
        raise Killed

    def kill_qemu(self):
        self.domain = None

    def kill_libvirtd(self):
        self.libvirt_back_at = self.clock + 5

    def kill_nova(self):
        self._watcher.close()
        self.nova_back_at = self.clock + 10
        is_cut_short = self.task and not self._guest_runs()
        self.task = self.hard_reboot() if is_cut_short else None

    def kill_controller(self):
        """It gives the restore up when it is back."""
        self.is_cancelled = True
        RestoreRecord(self.setup.state_dir, self.order["id"]).cancel()

    def break_disk(self):
        self.is_disk_failing = True

    def crash(self):
        """Nova then resumes the guest, before the agent is back."""
        self.kill_qemu()
        self.kill_nova()
        for path in self.folder.iterdir():
            path.unlink()
        self.task = None
        list(self.hard_reboot())
        raise Killed

    def crash_and_give_up(self):
        self.kill_controller()
        self.crash()

    # libvirt

    def _domain(self):
        if self.clock < self.libvirt_back_at:
            raise MonitorError("libvirt does not answer")
        return self.domain

    def ids(self):
        return {self.server_id: self._domain() and self.domain.id}

    def definition(self, server_id):
        mark = self._domain() and self.domain.mark
        return definitions.with_mark("<domain/>", mark) if mark else None

    def is_paused(self, server_id):
        return bool(self._domain() and self.domain.is_paused)

    def is_running(self, server_id):
        return bool(self._domain() and not self.domain.is_paused)

    # The store, and a rewind with its order of writes

    @contextlib.contextmanager
    def _reading(self):
        catalog = types.SimpleNamespace(last_id=len(self.points), points=lambda n: self.points[n:])
        shape = types.SimpleNamespace(domain_xml=None)
        yield types.SimpleNamespace(
            catalog=catalog, point=lambda n: self.points[n - 1], shape=lambda point: shape
        )

    def _add_point(self, kind, parent):
        self.points.append(Point(len(self.points) + 1, kind, parent, list(self.disk)))
        return len(self.points)

    def _rewind(self, address, store, settings, text, tell, fill):
        target, domain = int(text), self._domain()

        def step():
            self.step()
            if not domain or self._domain() is not domain:
                raise MonitorError("QEMU has ended")

        step()
        plan = intent.read(self.backend)
        if plan and domain.is_paused:
            fill = 0
        else:
            if fill:
                self._armed[fill] = domain
                fills.Fill(fill, target, "", is_own=True).write(self.backend)
                step()
            safety, resume = self._add_point(Kind.SAFETY, 0), not domain.is_paused
            plan = intent.Intent(target, safety, resume, domain.id, 1)
            intent.write(self.backend, plan)
        domain.is_paused = True
        for index, chunk in enumerate(self.points[plan.target - 1].disk):
            step()
            if fill:
                domain.absent[index] = chunk
            else:
                self._write(index, chunk)
        domain.fill = fill
        step()
        if plan.resume and plan.instance == domain.id:
            self._run_guest()
        self._add_point(Kind.REWIND, plan.target)
        self.step()
        intent.clear(self.backend)
        return None, types.SimpleNamespace(is_instant=bool(fill))

    def _write(self, index, chunk):
        if self.is_disk_failing:
            raise RewindFailed("cannot write to the disk")
        self.disk[index] = chunk

    def _is_filling(self, name):
        return bool(self.domain and self.domain.fill == name)

    def _fill(self, name):
        while self._is_filling(name) and self.domain.absent:
            index = min(self.domain.absent)
            self._write(index, self.domain.absent[index])
            del self.domain.absent[index]
            self.step()
        if not self.domain or self.domain is not self._armed.get(name):
            raise MonitorError("QEMU has ended")
        fills.remove(self.backend, name)

    def _server(self, *arguments):
        name = fills.new_name()
        return types.SimpleNamespace(
            name=name, running=contextlib.nullcontext, check=bool, wait=lambda: self._fill(name)
        )

    # The driver

    def _guest_runs(self):
        return bool(self.domain and not self.domain.is_paused)

    def _has_notice(self):
        return self.domain and FillNotice(self.folder, self.server_id).stands_for(self.domain.id)

    def _runs_on_whole_disks(self):
        return self._guest_runs() and not self._has_notice()

    def _run_guest(self):
        seen = dict(enumerate(self.disk)) | (self.domain.absent if self.domain.fill else {})
        assert len(set(seen.values())) == 1, "mixed disks boot"
        self.domain.is_paused = False

    def _obey(self, order, word):
        self._is_guarded()
        if word == "writing":
            guard.obey(self.metadata, order.restore_id, word, self._runs_on_whole_disks())
        return True

    def _is_guarded(self):
        for order in GuardOrder.all_in(self.folder):
            if order.read() != "writing":
                guard.obey(
                    self.metadata, order.restore_id, order.read(), self._runs_on_whole_disks()
                )
        return guard.is_up(self.metadata)

    def _offer(self):
        offer = self._files.read()
        return offer if offer and offer.is_for_taking(self._guest_runs()) else None

    def _new_domain(self, mark):
        self.last_domain += 1
        self.domain = Domain(self.last_domain, is_paused=True, mark=mark)
        return self.domain

    def hard_reboot(self):
        while offer := self._offer():
            domain = self._new_domain(Mark(offer.restore_id, is_guarded=self._is_guarded()))
            while self.domain is domain and (now := self._files.read()):
                if now.domain_id == domain.id and now.state not in ("open", "loading"):
                    break
                yield True
            is_loaded = self.domain is domain and now and now.state == "loaded"
            if is_loaded and (not self._is_guarded() or self._has_notice()):
                self._run_guest()
                return
            self.domain = None
        if not self._is_guarded():
            self._new_domain(None)
            self._run_guest()

    # The agent

    def _start(self, module, restore_id):
        self._started.append(restore_id)
        return mock.Mock(pid=1, poll=lambda: 0)

    def restore(self, point):
        """Ask as a controller does, and return the last word."""
        self.is_cancelled = False
        self.order = {"id": str(uuid.uuid4()), "store": "s", "point": point, "in_place": True}
        self.order |= {"server_id": self.server_id, "instant": self.is_instant}
        record = RestoreRecord(self.setup.state_dir, self.order["id"])
        while (state := self.agent.advance(self.order))["phase"] not in FINAL:
            if self._started and self._started.pop():
                self._is_in_job = True
                with contextlib.suppress(Killed):
                    restore_job._Job(self.setup, record, record.read()).run()
                self._is_in_job = False
            self.wait(1)
        for _ in range(15):
            self.agent.attend()
            self.wait(1)
        return state
