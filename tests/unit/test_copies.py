"""Copies: against the store's model, under locks, and cut short at each step."""

import contextlib
import itertools
import time
import unittest
from unittest import mock

from hypothesis import strategies as st
from hypothesis.stateful import precondition, rule

from consnap_agent.copies import adding, heads, upkeep
from consnap_agent.copies.copier import Copier, Order, head_for
from consnap_agent.copies.targets.address import Address
from consnap_agent.errors import CopyFailed, InvalidValue, NoKey, StoreError
from consnap_agent.flush import FlushController
from consnap_agent.keys import rotation
from consnap_agent.reclaim.reclaimer import reclaim
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store import claims, damage, pins
from consnap_agent.store.store import Store
from consnap_agent.store.verify import verify
from consnap_agent.times import format_time
from consnap_agent.units import DAY, HOUR, SECOND
from tests.unit import copy_fakes, fakes, test_store_model
from tests.unit.copy_fakes import MemoryTarget, copy, opened


class CopyMachine(test_store_model.StoreMachine):
    """An encrypted store, with all that befalls one, and a copy of it."""

    keyring = fakes.OneKey()

    def __init__(self):
        self.target, self.ever = MemoryTarget(), {}
        super().__init__()

    def capture_one(self):
        super().capture_one()
        self.ever |= {id: point.contents for id, point in self.points.items()}

    def held(self):
        with self.store.reading() as history:
            return self.pinned | claims.held(history).keys()

    @precondition(lambda self: self.points)
    @rule(
        text=st.sampled_from([None, *test_store_model.RETENTIONS]),
        fuse=test_store_model.FUSES,
        commits_often=st.booleans(),
    )
    def copy(self, text, fuse, commits_often):
        self.ever |= {id: point.contents for id, point in self.points.items()}
        self.target.fuse, is_whole = fuse, False
        with (
            contextlib.suppress(CopyFailed) if fuse is not None else contextlib.nullcontext(),
            mock.patch.object(adding, "COMMIT_SECONDS", 0 if commits_often else 999),
        ):
            assert not copy(self.store, self.target, text).damaged
            is_whole = True
        self.target.fuse = None
        if any(name.startswith(heads.HEADS) for name in self.target.objects):
            found = fakes.read_all(copied := opened(self.target, self.keyring))
            assert bool(found == {id: self.ever[id] for id in found})
            assert not verify(copied).problems
        if is_whole:
            assert max(self.points) in found


class ModelTest(unittest.TestCase):
    def test_a_copy_is_always_a_whole_history(self):
        with copy_fakes.small_objects():
            test_store_model.run_machine(CopyMachine, 60)


class CopyTest(fakes.StoreTest):
    def setUp(self):
        super().setUp()
        self.enterContext(copy_fakes.small_objects())
        self.target, self.now = MemoryTarget(), time.time_ns()
        self.enterContext(mock.patch.object(time, "time_ns", lambda: self.now))

    def copy(self, *arguments, **options):
        return copy(self.store, self.target, *arguments, **options)

    def copied(self, target=None):
        found = fakes.read_all(store := opened(target or self.target, self.keyring))
        self.assertTrue(found == {point_id: self.expected[point_id] for point_id in found})
        self.assertEqual(verify(store).problems, set())
        return list(found)


class ClearCopyTest(CopyTest):
    def test_it_has_a_retention_of_its_own_and_keeps_to_it(self):
        with self.writer() as writer:
            for turn in range(12):
                self.capture(writer, 7)
                self.copy(None if turn else "10s:30s", is_once=False)
                reclaim(self.store, Retention.parse("all:8s"))
                self.now += HOUR
        self.assertEqual(self.copied(), [50, 60, 70, 80])
        with opened(self.target, self.keyring).reading() as history:
            self.assertEqual([p.parent for p in history.catalog.points()], [0, 50, 60, 70])
        # With no writer, there will be no later point to wait for.
        self.copy(is_once=False)
        self.assertEqual(self.copied()[-1], 84)

    def test_nothing_is_sent_twice_and_an_idle_round_asks_nothing(self):
        self.fill(20)
        copier = Copier(self.target, head_for(self.store, self.target), Order())
        copier.run(self.store)
        sent = sum(piece.frame_bytes for piece in copier.draft.contents.pieces.values())
        self.assertLessEqual(sent, sum(self.backend.list("segments").values()))
        self.target.requests.clear()
        self.assertEqual(copier.run(self.store).uploaded_bytes, 0)
        self.assertEqual(self.target.requests, {})

    def test_cut_short_at_each_step_it_is_an_older_history_and_goes_on(self):
        self.fill(6)
        self.copy()
        self.fill(14)
        self.enterContext(mock.patch.object(adding, "COMMIT_SECONDS", 0))
        start = {name: list(versions) for name, versions in self.target.objects.items()}
        files = self.backend.files.copy()
        for fuse in itertools.count(0, 2):
            self.target, self.backend.files = MemoryTarget(), files.copy()
            self.target.objects.update({name: list(each) for name, each in start.items()})
            self.target.fuse = fuse + fuse // 2 % 2
            with contextlib.suppress(CopyFailed):
                self.copy("4s:8s")
                break
            self.target.fuse = None
            self.assertIn(self.copied()[-1], (6, 12, 16, 20))
            self.copy("4s:8s")
            self.assertEqual(self.copied(), [12, 16, 20])
        self.assertGreater(fuse, 20)

    def test_it_waits_for_as_long_as_its_bytes_take_at_the_limit(self):
        def sleep(seconds):
            clock[0] += int(seconds * SECOND)

        def paced(mode, rate):
            return FlushController(mode, rate, slice_size=1000, clock=lambda: clock[0])

        clock, rate = [0], 10_000
        self.fill(20)
        with (
            mock.patch.multiple(time, sleep=sleep, monotonic_ns=lambda: clock[0]),
            mock.patch("consnap_agent.copies.copier.FlushController", paced),
        ):
            sent = self.copy(rate=rate).uploaded_bytes
        self.assertAlmostEqual(clock[0] / SECOND * rate / sent, 1, delta=0.2)

    def test_a_first_point_that_is_cut_short_is_not_sent_again(self):
        self.vm = fakes.FakeVm(pages=400)
        self.vm.scribble(2000)
        self.fill(1)
        self.enterContext(mock.patch.object(adding, "COMMIT_SECONDS", 0))
        self.target.fuse = 80
        self.assertRaises(CopyFailed, self.copy)
        self.target.fuse, draft = None, opened(self.target, self.keyring).backend
        self.assertEqual(self.copied(), [])
        begun = set(draft.contents.pieces)
        self.copy()
        pieces = opened(self.target, self.keyring).backend.contents.pieces
        self.assertTrue(len(begun) > 10 and begun < pieces.keys())
        sent = sum(piece.frame_bytes for piece in pieces.values())
        self.assertEqual(sent, sum(self.backend.list("segments").values()))

    def test_its_size_stays_bounded_and_readers_get_their_grace(self):
        with self.writer() as writer:
            sizes = []
            for _ in range(40):
                self.capture(writer, 4)
                self.copy("2s:8s", grace=HOUR)
                if len(sizes) == 20:
                    reader = opened(self.target, self.keyring)
                if len(sizes) == 22:
                    self.assertEqual(list(fakes.read_all(reader)), [76, 78, 80, 82, 84])
                sizes.append(self.target.size())
                self.now += HOUR // 3
        self.assertLess(max(sizes[25:]), 1.5 * max(sizes[5:15]))
        self.assertEqual(self.copied(), [152, 154, 156, 158, 160])

    def test_a_pin_is_copied_however_late_and_goes_with_its_unpinning(self):
        self.fill(30)
        self.copy("10s:15s")
        pins.add(self.backend, 13, pins.Pin("good"))
        self.copy()
        self.assertEqual(self.copied(), [10, 13, 20, 30])
        self.fill(30)
        self.copy()
        self.assertEqual(self.copied(), [13, 40, 50, 60])
        with opened(self.target, self.keyring).reading() as history:
            self.assertEqual(pins.read(history), {13: pins.Pin("good")})
        pins.remove(self.backend, 13)
        self.copy()
        self.assertEqual(self.copied(), [40, 50, 60])

    def test_the_store_keeps_what_it_goes_on_from_for_a_week(self):
        with self.writer() as writer:
            self.capture(writer, 3)
            self.copy()
            self.capture(writer, 3)
            reclaim(self.store, Retention.parse("all:1ms"))
            self.assert_holds([3, 6])
            self.capture(writer, 1, 8 * DAY)
            reclaim(self.store, Retention.parse("all:1ms"))
        self.assert_holds([7])
        self.copy()
        self.assertEqual(self.copied(), [1, 2, 3, 7])

    def test_damage_is_left_out_and_the_writer_is_told(self):
        with self.writer() as writer:
            self.capture(writer, 4)
            with self.store.reading() as history:
                frame = history.owned_frames(history.point(4))[0]
            file = self.backend.files[history.pages.file_of(int(frame["position"]))]
            file.data[int(frame["position"]) % 2**32 + int(frame["length"]) // 2] ^= 1
            self.assertEqual(self.copy().damaged, [4])
            self.assertIn(frame["position"], damage.reported(self.backend))
            self.capture(writer)
        self.copy()
        self.assertEqual(self.copied(), [1, 2, 3, 5])

    def test_another_history_or_one_that_was_put_back_is_refused(self):
        self.fill(2)
        backup = {name: bytes(file.data) for name, file in self.backend.files.items()}
        self.fill(2)
        self.copy()
        before = self.target.size()
        self.backend.files = {name: fakes._File(data, True) for name, data in backup.items()}
        for _ in range(2):
            self.assertRaisesRegex(CopyFailed, "put back from a backup", self.copy)
            self.fill(3)
        self.backend.files.clear()
        self.store = Store(self.backend, self.keyring)
        self.fill(1)
        self.assertRaisesRegex(StoreError, "another history", self.copy)
        self.assertEqual(self.target.size(), before)

    def test_of_two_writers_one_stops_and_a_lost_object_is_told(self):
        self.fill(2)
        self.copy()
        late = Copier(self.target, head_for(self.store, self.target), Order())
        self.fill(2)
        self.copy(grace=HOUR)
        self.assertRaisesRegex(CopyFailed, "another process", late.run, self.store)
        self.assertEqual(self.copied(), [1, 2, 3, 4])

        pieces = opened(self.target, self.keyring).backend.contents.pieces
        del self.target.objects[min(pieces, key=lambda name: pieces[name].low or 2**62)]
        self.assertRaisesRegex(CopyFailed, "has lost 1 of its objects", self.copy)
        self.assertIn(4, verify(opened(self.target, self.keyring)).damaged_points)

    def test_under_a_lock_every_point_outlasts_an_attack_for_that_long(self):
        with self.writer() as writer:
            copied_at = {}
            for _ in range(30):
                copied_at[self.capture(writer, 2).id] = self.now
                outcome = self.copy("all:1ms", lock=7 * DAY)
                self.assertEqual(outcome.undeleted_objects, 0)
                self.now += DAY
        self.assertLess(self.target.requests["extend"], 30 * len(self.target.objects))
        self.now += 6 * DAY - SECOND
        self.target.attack()
        found = self.copied()
        self.assertLessEqual(
            {id for id, at in copied_at.items() if at > copied_at[60] - 7 * DAY}, set(found)
        )
        self.assertLess(len(found), 12)

        self.assertFalse(upkeep.purge(self.target))
        self.fill(1)
        self.copy()
        self.assertEqual(self.copied()[-1], 61)
        self.now += 9 * DAY
        self.assertTrue(upkeep.purge(self.target))
        self.assertEqual(self.target.size(), 0)

    def test_a_forged_commit_is_got_round_by_its_time(self):
        self.fill(5)
        self.copy(lock=DAY)
        self.now += HOUR
        forger = Copier(self.target, head_for(self.store, self.target), Order()).draft
        forger.contents.terms.first_locks = []
        upkeep.thin(forger, Retention.parse("all:1ms"))
        forger.commit()
        self.assertEqual(self.copied(), [5])

        earlier = MemoryTarget(
            f"s3://bucket/copy?before={format_time(self.now - SECOND)}", self.target
        )
        self.assertEqual(self.copied(earlier), [1, 2, 3, 4, 5])
        self.assertRaisesRegex(CopyFailed, "only be read", copy, self.store, earlier)
        copy(opened(earlier, self.keyring), new := MemoryTarget("s3://bucket/new"))
        self.assertEqual(self.copied(new), [1, 2, 3, 4, 5])


class EncryptedCopyTest(ClearCopyTest):
    keyring = fakes.OneKey()

    def test_it_needs_its_key_and_follows_a_rotation(self):
        self.fill(3)
        self.copy()
        other = fakes.OneKey()
        for keyring in (None, other):
            self.assertRaises(NoKey, opened, self.target, keyring)
        self.store.rewrap(other.key)
        self.assertLess(self.copy().uploaded_bytes, 3000)
        self.assertRaises(NoKey, opened, self.target, self.keyring)
        rotation.rotate(opened(self.target, other), self.keyring.key)
        self.assertEqual(self.copied(), [1, 2, 3])

    def test_a_rotation_drops_no_point_and_deletes_no_object(self):
        self.fill(5)
        self.copy(grace=30 * DAY)
        self.copy("all:1ms", is_once=False, grace=30 * DAY)
        self.now += 2 * DAY
        before = {name: len(versions) for name, versions in self.target.objects.items()}
        listed, other = self.copied(), fakes.OneKey()
        rotation.rotate(opened(self.target, self.keyring), other.key)
        self.assertEqual(list(fakes.read_all(opened(self.target, other))), listed)
        self.assertEqual({name: len(self.target.objects[name]) for name in before}, before)

    def test_a_clear_or_replayed_commit_is_passed_over(self):
        self.fill(2)
        self.copy(grace=HOUR)
        old = self.target.objects[opened(self.target, self.keyring).backend.head.name][0].data
        self.fill(2)
        self.copy(grace=HOUR)
        self.target.put("heads/000000000000001-0000000000000000", old)
        with fakes.Writer(clear := Store(fakes.MemoryBackend()), fakes.VM) as writer:
            fakes.FakeVm().capture(writer)
        with mock.patch.object(heads, "_FIRST_NUMBER", 9):
            copy(clear, forged := MemoryTarget())
        self.target.objects.update(forged.objects)
        self.assertEqual(self.copied(), [1, 2, 3, 4])
        self.assertGreater(len(opened(self.target, self.keyring).backend.head.passed_over), 1)


class AddressTest(unittest.TestCase):
    def test_as_people_write_it(self):
        for text, shown in (
            (" S3://bucket//a b/web1/ ", "s3://bucket/a b/web1"),
            ("swift://box", "swift://box"),
            ("swift://box/?Cloud=far%20away", "swift://box?cloud=far%20away"),
            (
                "s3://b/p?before=2026-05-01 14:00+02:00",
                "s3://b/p?before=2026-05-01T12:00:00.000000+00:00",
            ),
        ):
            self.assertEqual(str(Address.parse(text)), shown)
            self.assertEqual(Address.parse(shown), Address.parse(text))

    def test_a_mistyped_one_is_no_folder(self):
        for text in (
            "s3:/b",
            "s3:b",
            "s3://",
            "gs://b",
            "https://s3/b",
            "s3://b/../c",
            "s3://b?x=1",
        ):
            self.assertRaises(InvalidValue, Address.parse, text)
        with self.assertRaises(InvalidValue) as raised:
            Address.parse("s3://key:hunter2@bucket/x")
        self.assertNotIn("hunter2", str(raised.exception))
