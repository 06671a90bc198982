"""The contract of a store backend. The one in memory must meet it too, to stand in for files."""

import contextlib
import tempfile
import unittest

import numpy as np

from consnap_agent.store.file_backend import FileBackend
from tests.unit.fakes import MemoryBackend


class Contract:
    def test_files_are_created_once_and_appended_to(self):
        with contextlib.closing(self.backend.create("a/1")) as file:
            file.append(b"abc")
            file.append(memoryview(b"def"))
            file.sync()
            self.assertEqual(file.size, 6)
        self.assertRaises(FileExistsError, self.backend.create, "a/1")
        self.assertEqual(self.backend.list("a"), {"1": 6})
        self.assertEqual(self.backend.read("a/1", 2, 2), b"cd")
        self.assertEqual(self.backend.read("a/1", 4, 2**60), b"ef")
        self.assertEqual(self.backend.read("a/1", 9), b"")

    def test_replace_and_delete(self):
        for data in (b"long one", b"short"):
            self.backend.replace("a/b", data)
        self.assertEqual((self.backend.list("a"), self.backend.read("a/b")), ({"b": 5}, b"short"))
        for _ in range(2):
            self.backend.delete("a/b")
        self.assertFalse(self.backend.exists("a/b"))
        self.assertRaises(FileNotFoundError, self.backend.read, "a/b")
        self.assertEqual(self.backend.list("missing"), {})

    def test_gather_near_and_far(self):
        data = np.random.default_rng(0).bytes(200000)
        self.backend.replace("file", data)
        for offsets in ([0], [5, 15, 25], [5, 20, 30], [0, 10, 100000, 199990], [199995]):
            gathered = self.backend.gather("file", np.array(offsets), np.full(len(offsets), 10))
            self.assertEqual(gathered, b"".join(data[o : o + 10] for o in offsets))

    def test_locks(self):
        lock = self.backend.lock
        with lock("l", shared=True), lock("l", shared=True), self.assertRaises(BlockingIOError):
            self.enterContext(lock("l"))
        self.assertFalse(self.backend.is_locked("l"))
        with lock("l"), self.assertRaises(BlockingIOError):
            self.assertTrue(self.backend.is_locked("l"))
            self.enterContext(lock("l", shared=True))


class FileBackendTest(Contract, unittest.TestCase):
    def setUp(self):
        self.backend = FileBackend(self.enterContext(tempfile.TemporaryDirectory()))

    def test_locked_numbers(self):
        self.assertEqual(self.backend.locked_numbers("l"), set())
        with contextlib.ExitStack() as stack:
            for number in (7, 0, 2**40, 8, 7):
                stack.enter_context(self.backend.lock_number("l", number))
            self.assertEqual(self.backend.locked_numbers("l"), {0, 7, 8, 2**40})
        self.assertEqual(self.backend.locked_numbers("l"), set())


class MemoryBackendTest(Contract, unittest.TestCase):
    def setUp(self):
        self.backend = MemoryBackend()
