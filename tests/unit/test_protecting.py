"""The parts of a protection: back-off, the reasons for lateness, and the room."""

import os
import time
import unittest
from types import SimpleNamespace

import numpy as np

from consnap_agent.engines.base import Data, End
from consnap_agent.errors import Cause
from consnap_agent.progress import Progress
from consnap_agent.protecting import trouble
from consnap_agent.protecting.reporting import Reporter
from consnap_agent.protecting.room import NoRoom, Room
from consnap_agent.protecting.schedule import Schedule
from consnap_agent.service import health, refusals
from consnap_agent.store import names
from consnap_agent.units import HOUR, MILLISECOND, MINUTE, SECOND
from tests.unit import fakes

INTERVAL = 100 * MILLISECOND
SLOW_DISK = trouble.of_end(End("busy", "disk 'vdb' is slow", {}))


class ScheduleTest(unittest.TestCase):
    def waits(self, schedule, cause, count):
        found = []
        for _ in range(count):
            schedule.failed(cause)
            found.append((schedule.due - self.now) // MILLISECOND)
            self.now = schedule.due
        return found

    def schedule(self, interval):
        self.now = HOUR
        return Schedule(interval, clock=lambda: self.now)

    def test_a_busy_epoch_backs_off_to_a_bound_whatever_the_interval(self):
        for interval in (10 * MILLISECOND, HOUR):
            schedule = self.schedule(interval)
            waits = self.waits(schedule, Cause.BUSY, 100)
            self.assertEqual(waits, [50, 100, 200, 400, 800, 1600] + [2000] * 94)

    def test_a_success_resets_it_and_the_next_point_keeps_to_the_timer(self):
        schedule = self.schedule(SECOND)
        self.waits(schedule, Cause.BUSY, 7)
        self.assertTrue(schedule.succeeded())
        self.assertEqual(schedule.due, HOUR + 6 * SECOND)
        self.now = schedule.due
        self.assertFalse(schedule.succeeded())
        self.assertEqual(self.waits(schedule, Cause.BUSY, 1), [50])

    def test_a_failure_is_not_tried_more_often_than_the_interval_nor_after_an_hour(self):
        self.assertEqual(
            self.waits(self.schedule(SECOND), Cause.QEMU_FAILED, 9)[::4], [1000, 1600, 8000]
        )
        self.assertEqual(self.waits(self.schedule(HOUR), Cause.STORE_FULL, 1), [60_000])

    def test_no_retry_comes_before_the_allowance_lets_it(self):
        schedule = self.schedule(SECOND)
        schedule.failed(Cause.BUSY, not_before=HOUR + MINUTE)
        self.assertEqual(schedule.due, HOUR + MINUTE)


class LatenessTest(fakes.StoreTest):
    def setUp(self):
        super().setUp()
        self.progress = Progress(interval=INTERVAL)
        self.reporter = Reporter(self.progress, self.backend, lambda progress: None)
        self.open_writer = self.enterContext(self.writer())

    def points(self, count, step, after=None, was_paced=False):
        for _ in range(count):
            if after:
                self.reporter.note(after)
            self.reporter.count_point(
                self.capture(self.open_writer, step=step), was_paced=was_paced
            )

    def told(self):
        worker = SimpleNamespace(failure="", progress=self.progress, heard_at=time.monotonic())
        found = health.assess({"suspended": False, "policy": {"interval": INTERVAL}}, True, worker)
        return found.state, found.cause, refusals.for_tenant(found.as_error, "/pool")

    def test_late_points_are_blamed_on_what_has_cost_most_time(self):
        self.points(5, INTERVAL)
        self.assertEqual(self.told(), ("protecting", None, ""))
        self.points(2, 3 * SECOND, after=SLOW_DISK)
        self.points(5, 2 * INTERVAL)
        state, cause, reason = self.told()
        self.assertEqual((state, cause), ("behind", Cause.BUSY))
        self.assertRegex(reason, "^points come every .* ms: disk 'vdb' is slow$")
        self.points(50, SECOND, was_paced=True)
        self.assertEqual(self.told()[:2], ("behind", Cause.IO_LIMIT))
        self.points(50, SECOND)
        self.assertEqual(self.told()[:2], ("behind", Cause.SLOW_STORE))
        self.points(50, INTERVAL)
        self.assertEqual((self.told()[0], self.progress.delay), ("protecting", ""))

    def test_one_busy_epoch_blocks_nothing_and_many_do(self):
        self.points(3, INTERVAL)
        self.reporter.note(SLOW_DISK)
        self.assertEqual(self.told()[0], "protecting")
        self.progress.troubled_for = 4 * SECOND
        self.assertEqual(self.told(), ("blocked", Cause.BUSY, "disk 'vdb' is slow"))

    def test_a_tenant_is_not_told_to_raise_the_staging_memory(self):
        self.reporter.note(trouble.of_end(End("staging-full", "it is full", {})))
        self.progress.troubled_for = MINUTE
        self.assertRegex(self.told()[2], "^it is full; .* I/O limit .* ask the operator$")

    def test_a_tenant_is_not_told_to_mend_the_hosts_settings(self):
        failure = "spool: cannot write to 'x'; name a local folder"
        worker = SimpleNamespace(failure=failure, cause=Cause.INVALID_VALUE)
        self.assertEqual(
            health.judge({"suspended": False}, True, worker),
            ("blocked", "spool: cannot write to 'x'; ask the operator"),
        )

    def test_a_long_interval_is_behind_well_before_it_has_doubled(self):
        self.assertTrue(Progress(interval=HOUR, achieved_interval=80 * MINUTE).is_behind())
        self.assertFalse(Progress(interval=SECOND, achieved_interval=2 * SECOND).is_behind())


class RoomTest(fakes.StoreTest):
    def epoch(self, room, batches):
        """Each batch is 4,000 bytes that are stored in 1,000. Return how many were."""
        stored = []
        for number in range(batches):
            room.observe(Data(None, None, np.zeros(4000, np.uint8)))
            if len(stored) == number:
                name = names.numbered(names.SEGMENTS, len(self.backend.files))
                self.backend.replace(name, os.urandom(1000))
                try:
                    room.spend(1000)
                    stored.append(name)
                except NoRoom:
                    for each in [*stored, name]:
                        self.backend.delete(each)
        if len(stored) < batches:
            room.overflowed()
        return len(stored)

    def test_a_point_that_does_not_fit_says_what_it_needs_and_waits_for_that(self):
        room = Room(self.store)
        room.limit = 20_000
        self.assertTrue(room.begin())
        self.assertEqual((self.epoch(room, 110), room.wanted), (20, 110_000))
        room.limit = 100_000
        self.assertFalse(room.begin())
        room.limit = 110_000
        self.assertTrue(room.begin())
        self.assertEqual(self.epoch(room, 110), 110)
        self.assertFalse(room.begin())
        room.limit = None
        self.assertTrue(room.begin())
