"""Encrypted stores, their keys, and the conversion of a clear one."""

import contextlib
import itertools
import os
import random
import shutil
import tempfile
import unittest
from pathlib import Path
from unittest import mock

from consnap_agent.datapath import choice
from consnap_agent.datapath.base import SALT_SIZE, SEAL_SIZE
from consnap_agent.errors import ConSnapError, Damaged, NoKey, StoreError, StoreInUse
from consnap_agent.keys import conversion, key_file, rewriting
from consnap_agent.keys.key_file import KeyFile
from consnap_agent.machine import Region
from consnap_agent.reclaim.reclaimer import reclaim
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store import documents, names, pins, records, store
from consnap_agent.store.file_backend import FileBackend
from consnap_agent.store.store import Store
from consnap_agent.store.verify import verify
from consnap_agent.store.writer import Writer
from tests.unit import fakes, test_data_path, test_store


class Encrypted:
    keyring = fakes.OneKey()


class DeltaTest(Encrypted, test_store.DeltaTest):
    pass


class PythonDeltaTest(Encrypted, test_data_path.InPython, test_store.DeltaTest):
    pass


class PowerLossTest(Encrypted, test_store.PowerLossTest):
    pass


class DamageTest(Encrypted, test_store.DamageTest):
    pass


class SecrecyTest(Encrypted, fakes.StoreTest):
    def everything(self):
        return b"".join(name.encode() + file.data for name, file in self.backend.files.items())

    def test_no_data_hash_or_shape_shows(self):
        self.fill(12)
        reclaim(self.store, Retention.parse("all:5s"))
        with self.store.reading() as history:
            entries = history.sparse_state(history.catalog.newest()).with_data()
        secrets = [each.tobytes()[:8] for each in entries["hash"]]
        secrets += [row[100:112].tobytes() for rows in self.vm.data.values() for row in rows]
        secrets += [self.vm.devices[:8], b"preamble".hex().encode(), b"7.2.0"]
        secrets += [self.store.cipher.secret, self.store.cipher.secret.hex().encode()]
        self.assertEqual([s for s in secrets if s.count(0) < 4 and s in self.everything()], [])

    def test_two_stores_name_one_shape_differently(self):
        self.fill(1)
        first = set(self.backend.list(names.SHAPES))
        self.backend.files.clear()
        self.fill(1)
        self.assertFalse(first & set(self.backend.list(names.SHAPES)))

    def test_no_nonce_repeats_after_a_crash_a_rewind_or_in_a_clone(self):
        seal, used = choice.chosen().seal, []

        def watching(frames, lengths, position, key):
            sealed, offset = seal(frames, lengths, position, key), 0
            for length in lengths.tolist():
                used.append((position + offset, bytes(sealed[offset : offset + SALT_SIZE])))
                offset += length + SEAL_SIZE
            return sealed

        self.enterContext(mock.patch.object(choice.chosen(), "seal", watching))
        self.fill(3)
        files = {name: bytes(file.data) for name, file in self.backend.files.items()}
        for _ in range(3):
            self.backend.files = {n: fakes._File(data, True) for n, data in files.items()}
            self.vm = fakes.FakeVm()
            writer = self.writer()
            with self.store.reading() as history:
                writer.stand_on(history, history.point(1))
            self.capture(writer, 2)
            self.vm.send(writer)
            self.backend.power_cycle(random.Random(0))
        self.assertLess(len({position for position, _ in used}), len(used))
        self.assertEqual(len(set(used)), len(used))

    def test_a_record_that_is_changed_with_a_fitting_checksum_is_damaged(self):
        self.fill(5)
        for field in ("base", "parent", "taken_at", "devices_size"):
            file = self.backend.files["journal/0000000001"]
            whole, table = file.data, records.decode(bytes(file.data)).copy()
            table[field][3] -= 1
            table[3] = records.decode(records.encode(table[3:4]))[0]
            file.data = bytearray(table.tobytes())
            self.assertIn(4, verify(self.store).damaged_points)
            file.data = whole

    def test_a_map_opens_only_for_its_own_point(self):
        self.fill(5)
        with self.store.reading() as history:
            point = history.point(4)
            for change in ({"id": 5}, {"base": point.base - 1}, {"taken_at": 0}):
                self.assertRaises(Damaged, history.map, point._replace(**change))

    def test_swapped_shapes_and_a_changed_header_are_damage(self):
        self.fill(1)
        self.vm.plug(Region("disk", "extra", 8192, 8192))
        self.fill(1)
        files = self.backend.files
        first, _, second, _ = sorted(name for name in files if name.startswith(names.SHAPES))
        files[first], files[second] = files[second], files[first]
        self.assertEqual(verify(self.store).damaged_points, [1, 2])

        header = documents.read(self.backend, names.HEADER)
        documents.write(self.backend, names.HEADER, header | {"vm": {"name": "another"}})
        self.assertRaisesRegex(Damaged, "altered", Store(self.backend, self.keyring).is_encrypted)

    def test_a_wrong_or_missing_key_changes_nothing(self):
        self.fill(3)
        before = self.everything()
        for keyring in (None, fakes.OneKey()):
            locked = Store(self.backend, keyring)
            self.assertRaises(NoKey, Writer, locked, fakes.VM)
            self.assertRaises(NoKey, reclaim, locked, Retention.parse("all:1s"))
            self.assertRaises(NoKey, verify, locked)
        self.assertEqual(self.everything(), before)

    def test_a_rotation_rewrites_the_header_alone_and_the_writer_goes_on(self):
        other = fakes.OneKey()
        with self.writer() as writer:
            self.capture(writer, 2)
            before = {name: bytes(file.data) for name, file in self.backend.files.items()}
            self.store.rewrap(other.key)
            changed = {n for n, file in self.backend.files.items() if file.data != before[n]}
            self.assertEqual(changed, set(documents.copies(names.HEADER)))
            self.capture(writer, 2)
        self.assertRaises(NoKey, Store(self.backend, self.keyring).is_encrypted)
        self.store = Store(self.backend, other)
        self.assert_holds([1, 2, 3, 4])


class KeyFileTest(unittest.TestCase):
    def setUp(self):
        self.path = Path(self.enterContext(tempfile.TemporaryDirectory()), "key")
        self.key = key_file.create(self.path)

    def test_it_is_private_and_never_replaced(self):
        self.assertEqual(self.path.stat().st_mode & 0o777, 0o600)
        self.assertRaisesRegex(ConSnapError, "exists", key_file.create, self.path)
        self.assertEqual(KeyFile(self.path).key.secret, self.key.secret)
        self.assertEqual(list(self.path.parent.iterdir()), [self.path])

    def test_it_outlives_an_editor_or_being_typed_again(self):
        text, digits = self.path.read_text(), self.key.secret.hex()
        for data in (
            text.replace("\n", "\r\n").encode("utf-8-sig"),
            text.replace("\n", "\r").encode("utf-16"),
            " ".join(digits[at : at + 4] for at in range(0, 64, 4)).upper().encode(),
            f"{digits}  # für web1".encode("cp1252"),
        ):
            self.path.write_bytes(data)
            self.assertEqual(key_file.read(self.path).fingerprint, self.key.fingerprint)

    def test_anything_else_is_refused_and_not_quoted(self):
        digits = self.key.secret.hex()
        for text in ("", "hunter2", digits[1:], digits * 2):
            self.path.write_text(text)
            with self.assertRaisesRegex(NoKey, "is no key file") as raised:
                key_file.read(self.path)
            self.assertNotIn(digits[8:16], str(raised.exception))
        self.assertRaisesRegex(NoKey, "is no key file", key_file.read, Path("/dev/zero"))
        self.assertRaisesRegex(NoKey, "Is a directory", key_file.read, self.path.parent)


class ConversionTest(fakes.StoreTest):
    """On a history with a branch, a change of shape, a pin and packs."""

    def setUp(self):
        super().setUp()
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory())) / "store"
        # Power is not lost here, and so nothing needs to be durable.
        for name in ("fsync", "fdatasync"):
            self.enterContext(mock.patch.object(os, name, lambda fd: None))
        self.enterContext(mock.patch("consnap_agent.store.reserve.SIZE", 2**16))
        self.backend, self.key = FileBackend(str(self.folder)), fakes.OneKey()
        self.store = Store(self.backend)

    def make_history(self):
        with self.writer() as writer:
            self.capture(writer, 22)
            self.vm.plug(Region("disk", "extra", 16384, 8192))
            self.capture(writer, 3)
            with self.store.reading() as history:
                writer.stand_on(history, history.point(18))
            self.vm.become(self.expected[18])
            self.capture(writer, 3)
        pins.add(self.backend, 2, pins.Pin("good"))
        reclaim(self.store, Retention.parse("all:4s,5s:20s"))
        self.before = self.records()

    def records(self):
        with self.store.reading() as history:
            points = history.catalog.points()
            return {p.id: (p.parent, p.taken_at, p.clock, p.kind, p.gap_ms) for p in points}

    def assert_converted(self):
        self.assertRaises(NoKey, Store(self.backend).is_encrypted)
        self.keyring, self.store = self.key, Store(self.backend, self.key)
        self.assertEqual(self.records(), self.before)
        self.assert_holds(self.before)
        self.assertEqual(verify(self.store).problems, set())
        files = [path for path in self.folder.rglob("*") if path.is_file()]
        self.assertFalse([p for p in files if self.vm.devices[:8] in p.read_bytes()])
        self.assertFalse((self.folder / conversion.DRAFT).exists())

    def test_either_format_keeps_its_points_and_goes_on(self):
        for format in (1, 2):
            shutil.rmtree(self.folder, ignore_errors=True)
            self.keyring, self.store, self.vm = None, Store(self.backend), fakes.FakeVm()
            with mock.patch.object(store, "LATEST_FORMAT", format):
                self.make_history()
            self.assertFalse(conversion.encrypt(self.backend, self.key).was_encrypted)
            self.assert_converted()
            self.assertTrue(conversion.encrypt(self.backend, self.key).was_encrypted)
            self.assertEqual(self.fill(3).id, 31)
            reclaim(self.store, Retention.parse("all:1s"))
            self.assert_holds([2, 30, 31])

    def test_it_can_be_cut_short_at_each_change_to_a_file(self):
        self.make_history()
        self.enterContext(mock.patch.object(rewriting, "_COMMIT_SECONDS", 0))
        clear = shutil.copytree(self.folder, self.folder.with_name("clear"))
        for fuse in itertools.count(0, 3):
            shutil.rmtree(self.folder)
            shutil.copytree(clear, self.folder)
            steps = itertools.count()
            with contextlib.ExitStack() as stack, contextlib.suppress(fakes.PowerLost):
                for name in ("rename", "replace", "unlink", "rmdir"):

                    def step(*arguments, real=getattr(os, name), left=(steps, fuse), **options):  # noqa: B008
                        if next(left[0]) >= left[1]:
                            raise fakes.PowerLost
                        return real(*arguments, **options)

                    stack.enter_context(mock.patch.object(os, name, step))
                conversion.encrypt(self.backend, self.key)
                break
            # Meanwhile it is whole, or says what to do.
            try:
                self.store = Store(self.backend, self.key)
                self.assert_holds(self.before)
            except StoreError as error:
                self.assertIn("repeat `consnap key encrypt`", str(error))
            conversion.encrypt(self.backend, self.key)
            self.assert_converted()
        self.assertGreater(fuse, 40)

    def test_beside_a_writer_it_does_all_but_the_last_step(self):
        self.make_history()
        with self.writer() as writer:
            self.assertRaises(StoreInUse, conversion.encrypt, self.backend, self.key)
            self.capture(writer, 2)
        self.before, told, stale = self.records(), [], self.store
        conversion.encrypt(self.backend, self.key, tell=lambda point: told.append(point.id))
        self.assertEqual(told, [29, 30])
        self.assert_converted()
        self.assertRaisesRegex(StoreError, "just been encrypted", Writer, stale, fakes.VM)
        self.assertRaisesRegex(StoreError, "just been encrypted", reclaim, stale, None)

    def test_damaged_points_are_left_out_only_if_that_is_asked_for(self):
        self.fill(12)
        with self.store.reading() as history:
            frame = history.owned_frames(history.point(5))[-1]
        with open(self.folder / history.pages.file_of(int(frame["position"])), "r+b") as file:
            file.seek(int(frame["position"]) % 2**32)
            file.write(b"\xff" * int(frame["length"]))
        damaged = set(verify(self.store).damaged_points)
        self.assertTrue(5 in damaged and len(damaged) < 8)
        self.assertRaisesRegex(Damaged, "point 5", conversion.encrypt, self.backend, self.key)
        outcome = conversion.encrypt(self.backend, self.key, drop_damaged=True)
        self.assertEqual(outcome.dropped, damaged)
        self.store = Store(self.backend, self.key)
        self.assert_holds(sorted(self.expected.keys() - damaged))
