"""The native data path, against the Python one."""

import errno
import itertools
import os
import tempfile
import unittest
from concurrent import futures
from unittest import mock

import numpy as np
import zstandard

from consnap_agent.datapath import choice
from consnap_agent.datapath.base import (
    IN_MEMORY,
    PLACE,
    SEAL_SIZE,
    Codecs,
    Outcome,
    Seals,
    Sources,
    Style,
)
from consnap_agent.datapath.native import NativePath
from consnap_agent.datapath.python import PythonPath
from consnap_agent.doctor import data_path, findings
from tests.data_paths import using_data_path
from tests.unit import test_store

SEED = 2**64 - 59


def rows_of(chance, count, size):
    """Zeroes, noise, text, a few words, and halves of each."""
    rows = np.zeros((count, size), np.uint8)
    for index, row in enumerate(rows):
        part = row if index // 6 % 2 else row[chance.integers(size // 2) :][: size // 2]
        if index % 6 == 1:
            part[:] = chance.integers(256, size=len(part))
        elif index % 6 == 2:
            part[:] = chance.choice(np.frombuffer(b"eeeettaaoinshr   ", np.uint8), len(part))
        elif index % 6 == 3:
            part[chance.integers(len(part), size=3)] = 0xFF
        elif index % 6 == 4:
            part[:] = np.resize(chance.integers(256, size=24), len(part))
        elif index % 6 == 5:
            part[-1] = 1
    return rows


def in_memory(lengths, data):
    places = np.zeros(len(lengths), PLACE)
    places["offset"], places["fd"] = np.cumsum(lengths) - lengths, IN_MEMORY
    places["length"] = lengths
    return Sources(places, bytes(data))


def first_version(path, rows, codecs=Codecs.SMALL):
    known = np.zeros((len(rows), 2), np.uint64)
    results, data = path.encode(rows, SEED, known, Sources.none(len(rows)), Style(codecs))
    return results, in_memory(results["length"], data)


class DataPathTest(unittest.TestCase):
    def setUp(self):
        self.native, self.python = self.paths = NativePath(), PythonPath()
        self.native.threads = 4
        self.chance = np.random.default_rng(1)

    def test_each_reads_what_either_writes(self):
        for writer, codecs, size in itertools.product(self.paths, Codecs, (4096, 65536, 2**20)):
            with self.subTest(writer=writer.name, codecs=codecs, size=size):
                old = rows_of(self.chance, max(2**20 // size + 5, 12), size)
                first, keys = first_version(writer, old, codecs)
                new = old.copy()
                new[1::3, 100:110] ^= 1
                new[2::6] = np.roll(old, 1, axis=0)[2::6]
                new[7::12] = 0
                results, data = writer.encode(new, SEED, first["hash"], keys, Style(codecs))

                outcomes = results["outcome"]
                self.assertEqual(set(outcomes.tolist()), set(Outcome))
                self.assertTrue(((outcomes == Outcome.UNCHANGED) == (old == new).all(1)).all())
                self.assertTrue((results["hash"] == self.python.identify(new, SEED)).all())
                self.assertTrue((results["hash"] == self.native.identify(new, SEED)).all())

                keys.places["length"] *= outcomes == Outcome.DELTA
                frames, has_frame = in_memory(results["length"], data), results["length"] > 0
                for reader in self.paths:
                    found = np.zeros((len(new), size + 8), np.uint8)[:, 8:]
                    is_bad = reader.decode(frames, keys, results["hash"], SEED, found)
                    self.assertTrue((is_bad == ~has_frame).all())
                    self.assertTrue((found[has_frame] == new[has_frame]).all())

    def test_a_seal_opens_only_whole_in_its_place_and_with_its_key(self):
        rows, key, start = rows_of(self.chance, 12, 4096)[1:6], bytes(range(32)), (3 << 40) + 99
        results, frames = first_version(self.native, rows)
        lengths = results["length"] + SEAL_SIZE
        positions = start + np.cumsum(lengths, dtype=np.int64) - lengths
        for writer, reader in itertools.product(self.paths, self.paths):
            sealed = writer.seal(memoryview(frames.memory), results["length"].copy(), start, key)

            def bad(data=sealed, positions=positions, keys={3: key}, reader=reader):  # noqa: B006
                places, found = in_memory(lengths, data).places, np.zeros_like(rows)
                sources = Sources(places, bytes(data), Seals(positions, keys))
                is_bad = reader.decode(sources, Sources.none(5), None, SEED, found)
                self.assertTrue((found[~is_bad] == rows[~is_bad]).all())
                return is_bad.tolist()

            self.assertEqual(bad(), [False] * 5)
            for wrong in ({3: key[::-1]}, {2: key, 4: key}, {}):
                self.assertEqual(bad(keys=wrong), [True] * 5)
            for shift in (1, 2**32):
                self.assertEqual(bad(positions=positions + shift), [True] * 5)
            for offset in (0, 7, int(lengths[0]) - 1):
                changed = bytearray(sealed)
                changed[offset] ^= 1
                self.assertEqual(bad(changed), [True] + [False] * 4)

    def test_format_1_gets_plain_zstd_frames(self):
        rows = rows_of(self.chance, 24, 4096)
        for codecs in (Codecs.ZSTD_SMALL, Codecs.ZSTD_QUICK):
            frames = first_version(self.native, rows, codecs)[1].memory
            reader = zstandard.ZstdDecompressor().stream_reader(frames, read_across_frames=True)
            self.assertEqual(reader.readall(), rows[rows.any(axis=1)].tobytes())

    def test_the_codec_follows_the_page_and_the_backlog(self):
        rows = rows_of(self.chance, 12, 4096)[[7, 8, 3]]
        for codecs, tags in (
            (Codecs.SMALL, [0x00, 0x28, 0x02]),
            (Codecs.FASTEST, [0x00, 0x01, 0x02]),
        ):
            frames = first_version(self.native, rows, codecs)[1]
            self.assertEqual([frames.memory[offset] for offset in frames.places["offset"]], tags)

    def test_no_flipped_bit_gives_wrong_bytes(self):
        rows = rows_of(self.chance, 12, 4096)
        results, frames = first_version(self.native, rows := rows[rows.any(axis=1)])
        for reader, _ in itertools.product(self.paths, range(200)):
            damaged = bytearray(frames.memory)
            offset, _, length = frames.places[hit := self.chance.integers(len(rows))].tolist()
            within = self.chance.integers(self.chance.choice([min(12, length), length]))
            damaged[offset + within] ^= 1 << self.chance.integers(8)
            sources, found = Sources(frames.places, bytes(damaged)), np.zeros_like(rows)
            is_bad = reader.decode(sources, Sources.none(len(rows)), results["hash"], SEED, found)
            self.assertLessEqual(set(np.flatnonzero(is_bad)), {hit})
            self.assertTrue((found[~is_bad] == rows[~is_bad]).all())

    def test_frames_are_read_from_a_file_in_any_order_and_by_several_callers(self):
        rows = rows_of(self.chance, 2000, 4096)
        results, frames = first_version(self.native, rows := rows[rows.any(axis=1)])
        file = self.enterContext(tempfile.TemporaryFile())
        file.write(frames.memory[:-1])
        file.flush()
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        frames.places["fd"] = file.fileno()

        def read(order):
            sources, found = Sources(frames.places[order]), np.zeros_like(rows[order])
            keys, hashes = Sources.none(len(order)), results["hash"][order]
            is_bad = self.native.decode(sources, keys, hashes, SEED, found)
            self.assertTrue((is_bad == (order == len(rows) - 1)).all())
            self.assertTrue((found[~is_bad] == rows[order][~is_bad]).all())
            self.assertTrue((self.native.gather(sources)[0] == is_bad).all())

        everything = np.arange(len(rows))
        orders = [everything, everything[::3], everything[::-1], self.chance.permutation(len(rows))]
        with futures.ThreadPoolExecutor(4) as pool:
            list(pool.map(read, orders * 5))

    def test_a_failed_read_is_an_error_and_no_damage(self):
        folder = os.open("/", os.O_RDONLY)
        self.addCleanup(os.close, folder)
        frames, rows = Sources(np.array([(0, folder, 9)], PLACE)), np.zeros((1, 4096), np.uint8)
        with self.assertRaises(OSError) as raised:
            self.native.decode(frames, Sources.none(1), None, SEED, rows)
        self.assertEqual(raised.exception.errno, errno.EISDIR)

    def test_arrays_that_do_not_fit_never_reach_the_library(self):
        rows, hashes = np.zeros((2, 4096), np.uint8), np.zeros((2, 2), np.uint64)
        two, one = Sources.none(2), Sources.none(1)
        for arguments in (
            (one, two, hashes, SEED, rows),
            (two, two, hashes[:1], SEED, rows),
            (two, two, hashes, SEED, rows[::-1]),
            (two, two, hashes, SEED, np.frombuffer(bytes(8192), np.uint8).reshape(2, -1)),
        ):
            self.assertRaises(ValueError, self.native.decode, *arguments)

    def test_doctor_says_which_path_runs(self):
        def verdict(wanted):
            with mock.patch.dict(os.environ, {choice.VARIABLE: wanted}):
                return findings.examine(data_path.check).verdict

        self.assertEqual([*map(verdict, ("", " Python", "rust"))], ["ok", "warning", "FAILED"])
        with mock.patch("importlib.util.find_spec", lambda name: None):
            self.assertEqual([*map(verdict, ("", "native"))], ["warning", "FAILED"])


class InPython:
    def setUp(self):
        self.enterContext(using_data_path("python"))
        super().setUp()


class PythonDeltaTest(InPython, test_store.DeltaTest):
    pass


class PythonDamageTest(InPython, test_store.DamageTest):
    pass
