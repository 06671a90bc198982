import io
import tempfile
import unittest

import numpy as np

from consnap_agent.engines.base import Zeroes
from consnap_agent.formats import migration_reader, qcow2, qcow2_reader
from consnap_agent.formats.migration_stream import StreamWriter
from consnap_agent.machine import CLUSTER_SIZE, PAGE_SIZE, Region, Shape

BLOCKS = [
    Region("ram", "pc.ram", 700 * PAGE_SIZE, PAGE_SIZE),
    Region("ram", "rom", 8192, PAGE_SIZE),
]
SHAPE = Shape.of(
    BLOCKS,
    machine="pc",
    qemu_version="7.2.0",
    preamble=b"QEVM\0\0\0\3\7\0\0\0\2pc",
    section_footers=True,
)
DEVICES = b"\4\0\0\0\1\x0bglobalstate\0\0\0\0\0\0\0\1\0\0\0\7" + b"paused".ljust(100, b"\0") + b"\0"


def write_passes(write, seed):
    """As pre-copy does, with pages that come again, and return what the blocks end up as."""
    chance, stream = np.random.default_rng(seed), StreamWriter(write, SHAPE)
    contents = {block: np.zeros((block.units, PAGE_SIZE), np.uint8) for block in BLOCKS}
    for _ in range(12):
        block = BLOCKS[chance.random() < 0.2]
        pages = chance.permutation(block.units)[: chance.integers(1, 400)]
        if chance.random() < 0.3:
            stream.add_zeroes(block, pages)
            contents[block][pages] = 0
        else:
            # Bytes that look like the flags of records
            contents[block][pages] = chance.choice([0, 0x10, 0x22, 0x28], (len(pages), PAGE_SIZE))
            stream.add(block, pages, contents[block][pages])
    stream.finish(DEVICES)
    return contents


def small_stream(zeroes=(0, 1)):
    stream = StreamWriter((file := io.BytesIO()).write, SHAPE)
    stream.add(BLOCKS[0], np.array([7, 5]), np.ones((2, PAGE_SIZE), np.uint8))
    stream.add_zeroes(BLOCKS[1], np.array(zeroes))
    stream.finish(DEVICES)
    return file.getvalue()


def source_of(data):
    return migration_reader.Source(len(data), lambda at, length: data[at : at + length])


def read_all(source):
    stream, contents = migration_reader.scan(source), {}
    for block, places in stream.places.items():
        contents[block] = {}
        for pages, rows in migration_reader.pages(source, places):
            contents[block].update(zip(pages.tolist(), map(bytes, rows), strict=True))
    return stream, contents


class MigrationReaderTest(unittest.TestCase):
    def assert_holds(self, source, expected):
        stream, contents = read_all(source)
        self.assertEqual((stream.preamble, stream.devices), (SHAPE.preamble, DEVICES))
        for block, rows in expected.items():
            written = {page: bytes(rows[page]) for page in np.flatnonzero(rows.any(axis=1))}
            self.assertTrue(contents[block] == written, block)

    def test_the_last_version_of_each_page_is_found(self):
        for seed in range(6):
            with self.subTest(seed=seed):
                expected = write_passes((file := io.BytesIO()).write, seed)
                self.assert_holds(source_of(file.getvalue()), expected)

    def test_a_stream_is_read_back_from_an_images_snapshot(self):
        with tempfile.TemporaryFile() as file:
            with qcow2.writing_state(file, "tag") as write:
                expected = write_passes(write, 0)
            self.assert_holds(qcow2_reader.state(file.fileno()), expected)

    def test_a_stream_that_is_cut_among_its_pages_is_refused(self):
        data = small_stream()
        for length in (0, 9, 40, 5000, data.index(DEVICES) - 1, data.index(DEVICES)):
            with self.subTest(length=length), self.assertRaises(ValueError):
                read_all(source_of(data[:length]))

    def test_a_page_outside_its_block_is_refused(self):
        with self.assertRaisesRegex(ValueError, "out of range"):
            read_all(source_of(small_stream(zeroes=(0, 2))))

    def test_the_run_state_is_read_and_rewritten(self):
        self.assertEqual(migration_reader.run_state(source_of(small_stream())), "paused")
        running = migration_reader.as_running(DEVICES)
        self.assertEqual(migration_reader.run_state(source_of(running)), "running")
        self.assertEqual(len(running), len(DEVICES))

    def test_an_images_data_zeroes_and_untouched_clusters_are_told_apart(self):
        size, ones = 9000 * CLUSTER_SIZE + 512, np.ones((2, CLUSTER_SIZE), np.uint8)
        zeroes = Zeroes.of(Region("disk", "disk", size, CLUSTER_SIZE), np.array([1, 2, 8500]))
        with tempfile.TemporaryFile() as file:
            image = qcow2.ImageWriter(file, size)
            image.add(np.array([9000, 3]), ones)
            image.add_zeroes(zeroes.units)
            image.finish()
            clusters = qcow2_reader.disk(file.fileno(), size)
            ((indexes, rows),) = clusters.data()
        self.assertEqual(np.flatnonzero(clusters.is_zeroed).tolist(), [1, 2, 8500])
        self.assertEqual(indexes.tolist(), [3, 9000])
        self.assertEqual(rows.sum(axis=1).tolist(), [CLUSTER_SIZE, 512])
