import copy
import itertools
import random
import time
import unittest
from unittest import mock

import numpy as np

from consnap_agent.datapath.base import SEAL_SIZE
from consnap_agent.errors import Damaged, InvalidValue, ProtocolError, StoreInUse, UnknownPoint
from consnap_agent.flush import FlushController, FlushMode
from consnap_agent.machine import EpochId, Instant
from consnap_agent.reclaim import reclaimer
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store import clock, encoding, names, pins, reserve, selection
from consnap_agent.store.store import Store
from consnap_agent.store.verify import verify
from consnap_agent.store.writer import Writer
from consnap_agent.times import format_time
from consnap_agent.units import DAY, HOUR, SECOND
from tests.unit import fakes


def reclaim(store, text, **options):
    return reclaimer.reclaim(store, text and Retention.parse(text), **options)


class WritingTest(fakes.StoreTest):
    def test_zeroes_and_unchanged_units_cost_no_data(self):
        with self.writer() as writer:
            first = self.capture(writer)
            self.vm.forget_changes()
            for region in self.vm.data:
                self.vm.write(region, 0, 0)
            second = self.vm.capture(writer)
        self.assertEqual(second.end - first.end, 1)

    def test_a_point_that_lacks_part_of_a_region_is_refused(self):
        with self.writer() as writer:
            writer.begin(Instant(EpochId(1, 1), self.vm.shape, 1, 0, "running", b"", 0))
            self.assertRaises(ProtocolError, writer.commit, time.monotonic_ns())

    def test_a_second_writer_is_refused_and_changes_nothing(self):
        with self.writer() as writer:
            self.capture(writer)
            before = copy.deepcopy({name: file.data for name, file in self.backend.files.items()})
            self.assertRaises(StoreInUse, self.writer)
            self.assertEqual({name: f.data for name, f in self.backend.files.items()}, before)

    def test_a_writer_that_has_lost_its_lock_is_fenced(self):
        for reclaimed in (False, True):
            with self.subTest(reclaimed=reclaimed):
                self.setUp()
                old, old_vm = self.writer(), self.vm
                self.capture(old, 3)
                self.backend.break_lock(names.WRITER_LOCK)
                self.vm = copy.deepcopy(old_vm)
                self.fill(20)
                if reclaimed:
                    reclaim(self.store, "all:2s")
                old_vm.scribble()
                with self.assertRaises((StoreInUse, FileExistsError)):
                    old_vm.capture(old)
                self.assertRaises(StoreInUse, old.recover)
                self.assert_holds(range(21 if reclaimed else 1, 24))


class DeltaTest(fakes.StoreTest):
    def edit(self, writer, word):
        """Change one word of a page that does not compress, and return the page's entry."""
        ram = next(iter(self.vm.data))
        page = self.vm.data[ram][0].copy()
        if not page.any():
            page[:] = self.vm.random.integers(256, size=len(page))
        page[8 * word] ^= 1
        self.vm.write(ram, 0, page)
        self.vm.devices = self.vm.random.bytes(64)
        point = self.vm.capture(writer)
        self.expected[point.id] = self.vm.contents()
        return writer.state[writer.shape.spans[ram].start].copy()

    def test_a_small_change_costs_little_and_rests_on_one_whole_frame(self):
        with self.writer() as writer:
            key, *deltas = [self.edit(writer, word) for word in range(6)]
        self.assertGreater(key["length"], 4096)
        self.assertLess(
            max(delta["length"] for delta in deltas), 50 + SEAL_SIZE * bool(self.keyring)
        )
        self.assertEqual({delta["key_position"] for delta in deltas}, {key["position"]})
        self.assert_holds(range(1, 7))

    def test_a_delta_that_saves_nothing_is_stored_whole(self):
        ram = next(iter(self.vm.data))
        with self.writer() as writer:
            self.edit(writer, 0)
            self.vm.write(ram, 0, self.vm.random.integers(256, size=4096, dtype="u1"))
            self.assertEqual(self.edit(writer, 0)["key_length"], 0)
        self.assert_holds([1, 2])

    def test_a_key_outlives_the_point_that_stored_it(self):
        with self.writer() as writer:
            for word in range(6):
                self.edit(writer, word)
        reclaim(self.store, "all:1s", max_size=1)
        self.assert_holds([6])

    def test_a_key_that_is_old_or_unreadable_gives_way_to_a_new_one(self):
        with self.writer() as writer:
            key = self.edit(writer, 0)
            del self.backend.files[names.numbered(names.SEGMENTS, key["position"] >> 32)]
            self.assertEqual(self.edit(writer, 1)["key_length"], 0)
            with mock.patch.object(encoding, "KEY_SEGMENTS", 0):
                self.assertEqual(self.edit(writer, 2)["key_length"], 0)
        self.assertEqual(verify(self.store).damaged_points, [1])

    def test_a_damaged_key_hits_its_deltas_and_is_not_built_on_after_verify(self):
        with self.writer() as writer:
            key = self.edit(writer, 0)
            self.edit(writer, 1)
            name = names.numbered(names.SEGMENTS, key["position"] >> 32)
            self.backend.files[name].data[key["position"] % 2**32 + 2000] ^= 1
            report = verify(self.store)
            self.assertEqual(self.edit(writer, 2)["key_length"], 0)
        self.assertEqual((report.damaged_points, report.problems), ([1, 2], {f"{name} is damaged"}))
        self.assertEqual(verify(self.store).damaged_points, [1, 2])


class ChainTest(unittest.TestCase):
    def test_a_chain_stays_short_however_long_the_history(self):
        vm, store = fakes.FakeVm(pages=1), Store(fakes.MemoryBackend())
        with Writer(store, fakes.VM) as writer:
            points = [vm.capture(writer) for _ in range(2000)]
        with store.reading() as history:
            self.assertLess(max(len(history.chain(point)) for point in points[::10]), 80)


class PowerLossTest(fakes.StoreTest):
    def each_crash(self, action):
        """Lose power at each change that `action` makes, and yield with the store as it is left."""
        files, vm, expected = copy.deepcopy((self.backend.files, self.vm, self.expected))
        for fuse in itertools.count():
            self.backend.files, self.vm, self.expected = copy.deepcopy((files, vm, expected))
            self.backend.fuse = fuse
            try:
                action()
            except fakes.PowerLost:
                self.backend.power_cycle(random.Random(fuse))
                with self.subTest(fuse=fuse):
                    yield
            else:
                self.assertGreater(fuse, 15)
                return

    def assert_goes_on(self):
        self.vm.forget_changes()
        newest = self.fill(2)
        self.assertTrue(fakes.read_all(self.store)[newest.id] == self.expected[newest.id])
        reclaim(self.store, "all:1s")
        self.assert_holds([newest.id - 1, newest.id])
        self.assertEqual(verify(self.store).problems, set())

    def test_at_every_step_of_creating_a_store_and_capturing(self):
        for _ in self.each_crash(lambda: self.fill(9)):
            self.store = Store(self.backend, self.keyring)
            found = fakes.read_all(self.store) if self.store.exists() else {}
            committed = list(self.expected)
            self.expected[len(committed) + 1] = self.vm.contents()
            self.assertIn(list(found), (committed, list(self.expected)))
            self.assertTrue(all(found[n] == self.expected[n] for n in found))
            self.assert_goes_on()

    def test_at_every_step_of_reclaiming(self):
        self.fill(20)
        for _ in self.each_crash(lambda: reclaim(self.store, "all:2s,5s:10s")):
            found = list(fakes.read_all(self.store))
            self.assertIn(found, (list(range(1, 21)), [10, 15, 18, 19, 20]))
            self.assert_holds(found)
            self.assert_goes_on()


class DamageTest(fakes.StoreTest):
    def readable(self):
        """Return the points that restore, failing if any restores wrongly."""
        found = set()
        with self.store.reading() as history:
            for point in history.catalog.points():
                try:
                    self.assertTrue(fakes.read_back(history, point) == self.expected[point.id])
                    found.add(point.id)
                except Damaged:
                    pass
            return found, {point.id for point in history.catalog.points()}

    def test_whatever_happens_to_any_file(self):
        self.fill(14)
        reclaim(self.store, "all:3s,4s:12s")
        self.fill(10)
        everything, _ = self.readable()
        files, vm, expected = copy.deepcopy((self.backend.files, self.vm, self.expected))
        chance, hits = random.Random(1), 0

        for name, harm in itertools.product(sorted(files), ("flip", "flip", "cut", "lose")):
            self.backend.files, self.vm, self.expected = copy.deepcopy((files, vm, expected))
            self.store, data = Store(self.backend, self.keyring), self.backend.files[name].data
            if not data:
                continue
            if harm == "flip":
                data[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
            elif harm == "cut":
                del data[chance.randrange(len(data)) :]
            else:
                del self.backend.files[name]

            with self.subTest(name=name, harm=harm):
                readable, listed = self.readable()
                report = verify(self.store)
                self.assertEqual(set(report.damaged_points) & listed, listed - readable)
                # The end of the newest journal can vanish as in a crash, which leaves no trace.
                if readable != everything and not (harm != "flip" and "journal" in name):
                    self.assertTrue(report.problems)
                    hits += 1

                self.vm.forget_changes()
                healed = self.fill(1)
                self.assertIn(healed.id, self.readable()[0])
                reclaim(self.store, "all:5s")
                after, listed = self.readable()
                self.assertLessEqual((readable | {healed.id}) & listed, after)
        self.assertGreater(hits, 30)

    def test_a_running_writer_heals_after_verify(self):
        with self.writer() as writer:
            self.capture(writer, 2)
            self.backend.files[names.numbered(names.SEGMENTS, 1)].data[:] = bytes(4000)
            self.vm.capture(writer)
            self.assertEqual(verify(self.store).damaged_points, [1, 2, 3])
            self.capture(writer)
        self.assertEqual(verify(self.store).damaged_points, [1, 2, 3])
        self.assertEqual(self.readable()[0], {4})


class ClockTest(fakes.StoreTest):
    def step_wall_clock(self, by):
        self.vm.now += by
        boot = clock.boot_wall_time() + by
        self.enterContext(mock.patch.object(clock, "boot_wall_time", lambda: boot))

    def test_steps_either_way_keep_the_order_and_expire_nothing(self):
        with self.writer() as writer:
            self.capture(writer, 2)
            self.step_wall_clock(365 * DAY)
            self.capture(writer, 2)
            self.step_wall_clock(-366 * DAY)
            self.capture(writer, 2)
        self.step_wall_clock(30 * DAY)
        self.fill(2)
        self.assertEqual(reclaim(self.store, "all:7s").dropped, 0)
        self.assertEqual(reclaim(self.store, "all:4s").dropped, 3)
        self.assert_holds(range(4, 9))

    def test_a_step_back_in_mid_epoch_expires_nothing(self):
        with self.writer() as writer:
            self.capture(writer, 3)
            self.vm.send(writer)
            self.step_wall_clock(-DAY)
            writer.commit(time.monotonic_ns())
        self.assertEqual(reclaim(self.store, "all:5s").dropped, 0)

    def test_time_without_a_writer_counts_only_while_the_host_stays_up(self):
        self.fill(2)
        self.fill(1, step=HOUR)
        self.assertEqual(reclaim(self.store, "all:1m").dropped, 2)
        with mock.patch.object(clock, "boot_id", lambda: "rebooted"):
            self.fill(1, step=400 * DAY)
        self.assertEqual(reclaim(self.store, "all:1m").dropped, 0)


class ReclaimTest(fakes.StoreTest):
    def test_reclaiming_often_keeps_the_same_points_as_reclaiming_once(self):
        text = "all:3s,2s:10s,3s:20s"
        self.fill(40)
        reclaim(self.store, text)
        once = list(fakes.read_all(self.store))

        self.setUp()
        with self.writer() as writer:
            for _ in range(40):
                self.capture(writer)
                reclaim(self.store, text)
        self.assert_holds(once)

    def test_a_dry_run_changes_nothing_and_foresees_the_reclamation(self):
        self.fill(30)
        pins.add(self.backend, 2, pins.Pin("golden"))
        before = {name: bytes(file.data) for name, file in self.backend.files.items()}
        plan, freed = reclaimer.preview(self.store, Retention.parse("all:1s,10s:15s"), None)
        self.assertEqual({name: file.data for name, file in self.backend.files.items()}, before)
        self.assertEqual(
            {point_id: reason for point_id, _, reason in plan.reasons()},
            {
                2: "pinned: golden",
                10: "tier 10s:15s",
                20: "tier 10s:15s",
                29: "tier all:1s",
                30: "newest, tier all:1s",
            },
        )
        outcome = reclaim(self.store, "all:1s,10s:15s")
        self.assert_holds([2, 10, 20, 29, 30])
        self.assertAlmostEqual(freed / outcome.freed_bytes, 1, delta=0.3)

    def test_all_that_it_writes_is_paced_by_the_allowance(self):
        self.fill(40)
        before, now = set(self.backend.files), [0]
        flush = FlushController(FlushMode.FIXED, 1000, slice_size=1, clock=lambda: now[0])

        def sleep(seconds):
            now[0] += int(seconds * SECOND)

        with mock.patch("time.sleep", sleep), mock.patch("time.monotonic_ns", lambda: now[0]):
            reclaim(self.store, "all:1s,10s:1m", pace=reclaimer.paced_by(flush))
        new_files = {name: self.backend.files[name] for name in set(self.backend.files) - before}
        self.assertTrue(any(name.startswith(names.PACKS) for name in new_files))
        self.assertGreater(now[0] / SECOND, sum(len(f.data) for f in new_files.values()) / 1000)

    def test_a_long_run_levels_off(self):
        sizes = []
        with self.writer() as writer:
            for _ in range(40):
                self.capture(writer, 10)
                reclaim(self.store, "all:5s,10s:50s")
                sizes.append((self.store.size(), len(self.backend.files)))
        for early, late in zip(zip(*sizes[10:20]), zip(*sizes[30:]), strict=True):  # noqa: B905
            self.assertLess(max(late), 1.25 * max(early))

    def test_files_that_are_emptying_by_themselves_are_not_copied_over_and_over(self):
        self.vm = fakes.FakeVm(pages=200)
        ram, captured, packs = next(iter(self.vm.data)), 0, {}
        with mock.patch.object(reserve, "SIZE", 4 * fakes.SEGMENT_SIZE), self.writer() as writer:
            for turn in range(600):
                for page in [*self.vm.random.integers(200, size=4), 0]:
                    self.vm.write(
                        ram, page, self.vm.random.integers(256, size=4096) * (np.arange(4096) < 256)
                    )
                captured += self.vm.capture(writer).stored_bytes
                if turn % 5 == 0:
                    reclaim(self.store, "all:5s,5s:200s")
                    packs |= self.backend.list(names.PACKS)
        self.assertLess(sum(packs.values()) / captured, 0.6)

    def test_the_cap_drops_the_oldest_points_but_no_pinned_one_and_not_the_newest(self):
        self.fill(60)
        pins.add(self.backend, 5, pins.Pin())
        cap = self.store.size() // 2
        outcome = reclaim(self.store, None, max_size=cap)
        self.assertTrue(cap / 2 < self.store.size() <= cap)
        self.assertIn("reached its cap", outcome.cap_news())
        self.assert_holds([5, *range(2 + outcome.dropped, 61)])

        self.assertIn("over its cap", reclaim(self.store, None, max_size=1000).cap_news())
        self.assert_holds([5, 60])

    def test_a_gap_stays_on_record_when_the_points_around_it_are_dropped(self):
        self.fill(3)
        self.fill(1, step=4 * SECOND)
        self.fill(20)
        reclaim(self.store, "all:1s,10s:1m")
        with self.store.reading() as history:
            gaps = [(point.id, point.gap_ms) for point in history.catalog.points() if point.gap_ms]
        self.assertEqual(gaps, [(7, 4000)])

    def test_a_pin_expires_with_the_history_s_clock(self):
        first = self.fill(1)
        pins.add(self.backend, first.id, pins.Pin("safety", first.clock + 5 * SECOND))
        self.fill(4)
        reclaim(self.store, "all:1s")
        self.assert_holds([1, 4, 5])
        self.fill(1)
        reclaim(self.store, "all:1s")
        self.assert_holds([5, 6])
        self.assertEqual(self.backend.list(names.PINS), {})

    def test_reclamation_waits_for_a_reader(self):
        self.fill(20)
        reading = self.store.reading()
        history, waits = reading.__enter__(), []

        def pace(size):
            if not size:
                waits.append(fakes.read_back(history, history.point(3)) == self.expected[3])
                reading.__exit__(None, None, None)

        reclaim(self.store, "all:1s", pace=pace)
        self.assertEqual(waits, [True])
        self.assert_holds([19, 20])


class FindingTest(fakes.StoreTest):
    def find(self, text):
        with self.store.reading() as history, mock.patch("time.time_ns", lambda: self.vm.now):
            return selection.find(history, text).id

    def test_by_id_time_age_and_name(self):
        self.fill(10)
        pins.add(self.backend, 2, pins.Pin("before the upgrade"))
        third = fakes.START + 3 * SECOND
        for text, point_id in {
            " 7 ": 7,
            "Latest": 10,
            format_time(third): 3,
            format_time(third - 1000): 2,
            "4.5s ago": 5,
            "before the upgrade": 2,
        }.items():
            self.assertEqual(self.find(text), point_id, text)
        self.assertRaisesRegex(UnknownPoint, "nearest is point 1,", self.find, "10s ago")
        self.assertRaisesRegex(InvalidValue, "not a time", self.find, "")

    def test_a_pin_may_be_named_like_a_log_but_not_like_a_plain_time(self):
        self.fill(3)
        for name in ("noon", "Wed Dec 23 07:50:01 UTC 2026", "2026-12-23 07:50:01 nightly"):
            with self.store.reading() as history:
                selection.check_pin_name(history, name, history.point(2))
            pins.add(self.backend, 2, pins.Pin(name))
            self.assertEqual(self.find(name), 2)
        with self.store.reading() as history:
            for taken in (name, "99", "Latest", "now", "5 min ago", "2:30 pm", "2026-01-01T10:00Z"):
                with self.assertRaisesRegex(InvalidValue, "already stands for"):
                    selection.check_pin_name(history, taken, history.point(3))

    def test_a_dropped_point_is_unknown_and_a_listing_goes_on_after_it(self):
        self.fill(20)
        reclaim(self.store, "all:1s,5s:20s")
        with self.store.reading() as history:
            self.assertEqual([point.id for point in history.catalog.points(after=7)][:2], [10, 15])
            for dropped in set(range(1, 21)) - {1, 5, 10, 15, 19, 20}:
                self.assertRaises(UnknownPoint, history.point, dropped)


class ZeroesTest(fakes.StoreTest):
    def test_a_unit_that_is_filled_and_wiped_stays_zero_whichever_points_are_dropped(self):
        """The wipe must outlast merges across a full map, or the older data shows through."""
        (ram,) = self.vm.shape.of_kind("ram")
        for seed in range(12):
            self.setUp()
            chance = random.Random(seed)
            with self.writer() as writer:
                for number in range(1, 50):
                    self.vm.write(ram, chance.randrange(6), chance.choice([0, number]))
                    self.vm.capture(writer)
                    self.expected[number] = self.vm.contents()
                    pins.add(self.backend, number, pins.Pin())
            left = list(range(1, 48))
            while len(left) > 8:
                for _ in range(6):
                    pins.remove(self.backend, left.pop(chance.randrange(len(left))))
                reclaim(self.store, "all:1s")
                self.assert_holds([*left, 48, 49])
