"""The store against a plain model: a dictionary of what each point should hold."""

import contextlib
import dataclasses
import random
import unittest

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from consnap_agent.machine import Region
from consnap_agent.reclaim import reclaimer
from consnap_agent.reclaim.compaction import Compaction
from consnap_agent.reclaim.retention import Retention
from consnap_agent.reclaim.workspace import Workspace
from consnap_agent.store import pins
from consnap_agent.store.store import Store
from consnap_agent.store.verify import verify
from consnap_agent.store.writer import Writer
from consnap_agent.units import SECOND
from tests.unit import fakes

EXTRA_DISK = Region("disk", "extra", 16384, 8192)
RETENTIONS = ["all:1s", "all:4s,3s:30s", "2s:8s,3s:20s", "all:15s", "5s:forever"]
# How many changes to the files are left before the power fails
FUSES = st.none() | st.none() | st.integers(0, 40)


@dataclasses.dataclass
class ModelPoint:
    time: int
    parent: int
    contents: dict


def wanted(points, text):
    """The retention's rule, written out point by point."""
    now = max(point.time for point in points.values())
    kept = {max(points)}
    for tier in Retention.parse(text).tiers:
        size, seen = tier.granularity or 1, set()
        for point_id, point in points.items():
            bucket = point.time // size
            if bucket not in seen and now - ((bucket + 1) * size - 1) <= tier.horizon:
                kept.add(point_id)
            seen.add(bucket)
    return kept


class StoreMachine(RuleBasedStateMachine):
    keyring = None

    def __init__(self):
        super().__init__()
        self.backend, self.vm = fakes.MemoryBackend(), fakes.FakeVm()
        self.store = Store(self.backend, self.keyring)
        self.points, self.pinned = {}, set()
        self.writer = None
        self.crashes = random.Random(0)
        self.open()

    def open(self):
        self.writer = Writer(self.store, fakes.VM, fakes.SEGMENT_SIZE)
        self.vm.forget_changes()

    def listed(self):
        with self.store.reading() as history:
            return {point.id: point for point in history.catalog.points()}

    @contextlib.contextmanager
    def losing_power(self, fuse):
        self.backend.fuse = fuse
        try:
            yield
        except fakes.PowerLost:
            self.backend.power_cycle(self.crashes)
            self.writer = None
        self.backend.fuse = None

    def capture_one(self):
        parent = self.writer.parent.id if self.writer.parent else 0
        point = self.vm.capture(self.writer)
        self.points[point.id] = ModelPoint(self.vm.now, parent, self.vm.contents())

    @precondition(lambda self: self.writer)
    @rule(count=st.integers(1, 12), changes=st.integers(0, 6), fuse=FUSES)
    def capture(self, count, changes, fuse):
        with self.losing_power(fuse):
            for _ in range(count):
                self.vm.scribble(changes)
                parent = self.writer.parent.id if self.writer.parent else 0
                self.capture_one()
        # The point that was being committed is either whole or absent.
        for point_id in self.listed().keys() - self.points.keys():
            assert not self.writer
            self.points[point_id] = ModelPoint(self.vm.now, parent, self.vm.contents())

    @precondition(lambda self: self.writer)
    @rule(keep=st.booleans())
    def abandon_an_epoch(self, keep):
        self.vm.scribble()
        self.vm.send(self.writer)
        if not keep:
            self.writer.recover()
            self.vm.forget_changes()

    @rule()
    def plug_or_unplug(self):
        (self.vm.unplug if EXTRA_DISK in self.vm.data else self.vm.plug)(EXTRA_DISK)

    def some_point(self, choice):
        return sorted(self.points)[choice % len(self.points)]

    def branch_from(self, point_id):
        with self.store.reading() as history:
            self.writer.stand_on(history, history.point(point_id))
            self.vm.become(self.points[point_id].contents)
            self.vm.scribble(1)
            self.capture_one()

    @precondition(lambda self: self.writer and self.points)
    @rule(choice=st.integers(0, 99))
    def branch(self, choice):
        self.branch_from(self.some_point(choice))

    @precondition(lambda self: self.points)
    @rule(choice=st.integers(0, 99))
    def pin_or_unpin(self, choice):
        point_id = self.some_point(choice)
        if point_id in self.pinned:
            pins.remove(self.backend, point_id)
        else:
            pins.add(self.backend, point_id, pins.Pin())
        self.pinned ^= {point_id}

    def held(self):
        return self.pinned

    def keep_only(self, kept):
        for point in self.points.values():
            while point.parent and point.parent not in kept:
                point.parent = self.points[point.parent].parent
        self.points = {point_id: self.points[point_id] for point_id in sorted(kept)}

    @precondition(lambda self: self.points)
    @rule(text=st.sampled_from(RETENTIONS), fuse=FUSES)
    def reclaim(self, text, fuse):
        kept = wanted(self.points, text) | self.held()
        with self.losing_power(fuse):
            reclaimer.reclaim(self.store, Retention.parse(text))
            assert self.listed().keys() == kept
        if self.listed().keys() == kept:
            self.keep_only(kept)

    @precondition(lambda self: self.writer and self.points)
    @rule(
        text=st.sampled_from(RETENTIONS),
        moment=st.integers(0, 12),
        action=st.sampled_from(["capture", "branch", "pin"]),
        choice=st.integers(0, 99),
    )
    def reclaim_while_others_work(self, text, moment, action, choice):
        must_stay, writes = wanted(self.points, text) | self.pinned, iter(range(10**6))

        def meanwhile(size):
            if next(writes) == moment:
                listed = sorted(self.listed())
                point_id = listed[choice % len(listed)]
                if action == "pin":
                    pins.add(self.backend, point_id, pins.Pin())
                    self.pinned.add(point_id)
                elif action == "branch":
                    self.branch_from(point_id)
                else:
                    for _ in range(5):
                        self.vm.scribble()
                        self.capture_one()

        reclaimer.reclaim(self.store, Retention.parse(text), pace=meanwhile)
        listed = self.listed().keys()
        assert listed >= (must_stay & wanted(self.points, text)) | self.pinned
        self.keep_only(listed)

    @precondition(lambda self: self.points and not self.writer)
    @rule(fuse=FUSES)
    def compact_everything(self, fuse):
        with self.losing_power(fuse):
            workspace = Workspace(self.store, lambda size: None)
            workspace.sweep()
            Compaction(workspace, workspace.snapshot().catalog.newest().end >> 32, 10**5).run(0)

    @precondition(lambda self: self.writer)
    @rule(crash=st.booleans())
    def close(self, crash):
        if crash:
            self.backend.power_cycle(self.crashes)
        else:
            self.writer.close()
        self.writer = None

    @precondition(lambda self: not self.writer)
    @rule(fuse=FUSES)
    def reopen(self, fuse):
        with self.losing_power(fuse):
            self.open()

    @invariant()
    def every_point_reads_back_exactly(self):
        parents = {point_id: point.parent for point_id, point in self.listed().items()}
        assert parents == {point_id: point.parent for point_id, point in self.points.items()}
        for point_id, contents in fakes.read_all(self.store).items():
            assert bool(contents == self.points[point_id].contents), f"point {point_id}"

    def teardown(self):
        report = verify(self.store)
        assert (report.problems, report.damaged_points) == (set(), [])


def run_machine(machine, examples):
    with fakes.small_scale():
        run_state_machine_as_test(
            machine,
            settings=settings(
                max_examples=examples,
                stateful_step_count=30,
                derandomize=True,
                phases=[Phase.generate],
                deadline=None,
                database=None,
                suppress_health_check=list(HealthCheck),
            ),
        )


class StoreModelTest(unittest.TestCase):
    def test_the_store_matches_its_model(self):
        run_machine(StoreMachine, 150)

    def test_the_model_wants_what_the_manual_says(self):
        points = {n: ModelPoint(n * SECOND, 0, {}) for n in range(1, 21)}
        self.assertEqual(wanted(points, "all:2s,5s:10s"), {10, 15, 18, 19, 20})
