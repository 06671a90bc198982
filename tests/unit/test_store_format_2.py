"""Small disk writes, vast disks, and stores of either format, on real files."""

import errno
import os
import resource
import subprocess
import tempfile
import time
import unittest
from pathlib import Path
from unittest import mock

import numpy as np

from consnap_agent.engines.base import Zeroes
from consnap_agent.errors import Damaged, StoreError, Unsupported
from consnap_agent.machine import CLUSTER_SIZE, PAGE_SIZE, EpochId, Instant, Region, Shape
from consnap_agent.reclaim.reclaimer import reclaim
from consnap_agent.reclaim.retention import Retention
from consnap_agent.restore import export
from consnap_agent.restore.destination import Destination
from consnap_agent.store import change_log, documents, file_backend, names, pages, store
from consnap_agent.store.file_backend import FileBackend
from consnap_agent.store.store import Store
from consnap_agent.store.verify import verify
from consnap_agent.store.writer import Writer
from consnap_agent.units import TIB
from tests.unit import fakes

DISK = Region("disk", "vda", 200 * CLUSTER_SIZE, CLUSTER_SIZE)


class OnFiles(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.store = Store(FileBackend(str(self.folder / "store")))
        self.chance = np.random.default_rng(0)

    def noise(self, *shape):
        return self.chance.integers(256, size=shape, dtype=np.uint8)


class PatchTest(OnFiles):
    def setUp(self):
        super().setUp()
        self.vm = fakes.FakeVm()
        self.vm.plug(DISK)
        self.vm.data[DISK][:] = self.noise(DISK.units, CLUSTER_SIZE)

    def writer(self, segment_size=2**20):
        return Writer(self.store, fakes.VM, segment_size)

    def scatter(self, writer, clusters=range(0, 200, 2)):
        for cluster in clusters:
            content = self.vm.data[DISK][cluster].copy()
            content[:PAGE_SIZE] = self.noise(PAGE_SIZE)
            self.vm.write(DISK, cluster, content)
        return self.vm.capture(writer)

    def assert_newest_is_the_vm(self):
        with self.store.reading() as history:
            self.assertTrue(
                fakes.read_back(history, history.catalog.newest()) == self.vm.contents()
            )

    def test_a_small_write_costs_its_own_size_however_old_its_cluster(self):
        with self.writer(2**16) as writer:
            self.vm.capture(writer)
            for _ in range(12):
                self.scatter(writer, range(1, 40, 2))
            point = self.scatter(writer)
        self.assertEqual(point.disk_bytes, 100 * PAGE_SIZE)
        self.assertLess(point.stored_bytes, 1.1 * point.disk_bytes)
        self.assert_newest_is_the_vm()

    def test_a_cluster_is_found_after_reclamation_has_moved_it(self):
        with self.writer() as writer:
            self.vm.capture(writer)
            for cluster in range(100):
                self.vm.write(DISK, cluster, 0)
            self.scatter(writer, [150])
            self.scatter(writer, [151])
            reclaim(self.store, Retention.parse("all:1ms"))
            self.assertTrue(self.store.backend.list(names.PACKS))
            self.assertEqual(self.scatter(writer).disk_bytes, 100 * PAGE_SIZE)
        self.assert_newest_is_the_vm()

    def test_thinning_adds_up_the_blocks_and_not_their_clusters(self):
        with self.writer() as writer:
            first = self.vm.capture(writer)
            for cluster in range(4):
                last = self.scatter(writer, [cluster])
        with mock.patch("consnap_agent.reclaim.plan.held_points", lambda _: {first.id: "pinned"}):
            reclaim(self.store, Retention.parse("all:1ms"))
        with self.store.reading() as history:
            self.assertEqual(history.point(last.id).parent, first.id)
            self.assertEqual(history.point(last.id).disk_bytes, 4 * PAGE_SIZE)

    def test_no_point_is_built_on_a_damaged_cluster(self):
        with self.writer() as writer:
            self.vm.capture(writer)
            position = int(writer.state[writer.shape.spans[DISK]][7]["position"])
            path = self.folder / "store" / names.numbered(names.SEGMENTS, position >> 32)
            with open(path, "r+b") as file:
                os.pwrite(file.fileno(), b"damage", position % 2**32 + 30000)

            self.vm.write(DISK, 7, np.r_[1, self.vm.data[DISK][7][1:]])
            self.vm.send(writer)
            self.assertRaises(Damaged, writer.commit, time.monotonic_ns())
            self.assertIsNone(writer.base_epoch)
            self.vm.capture(writer)
        self.assertEqual(verify(self.store).damaged_points, [1])
        self.assert_newest_is_the_vm()

    def test_frames_in_more_files_than_may_be_open(self):
        with self.writer(1) as writer:
            for cluster in range(6):
                self.scatter(writer, [cluster])
        with mock.patch.object(pages, "_MAX_OPEN_FILES", 2):
            self.assert_newest_is_the_vm()

    def test_the_maps_are_the_same_if_the_log_of_changes_forgets(self):
        def maps_with(most):
            self.setUp()
            with fakes.small_scale(), mock.patch.object(change_log, "_MAX_UNITS", most):
                with self.writer() as writer:
                    for _ in range(40):
                        self.vm.scribble()
                        self.vm.capture(writer)
                with self.store.reading() as history:
                    return [history.map(p)["unit"].tolist() for p in history.catalog.points()]

        self.assertTrue(maps_with(0) == maps_with(30) == maps_with(2**20))


class FormatOnePatchTest(PatchTest):
    def setUp(self):
        super().setUp()
        self.enterContext(mock.patch.object(store, "LATEST_FORMAT", 1))


class BackgroundTest(OnFiles):
    """Large batches, on a disk that is slow to take them."""

    def setUp(self):
        super().setUp()
        self.vm, self.failure = fakes.FakeVm(), None
        self.vm.plug(DISK)
        append = file_backend._FileAppender.append

        def append_slowly(file, data):
            if len(data) > CLUSTER_SIZE:
                time.sleep(0.02)
                if self.failure:
                    raise self.failure
            append(file, data)

        self.enterContext(mock.patch.object(file_backend._FileAppender, "append", append_slowly))
        self.writer = self.enterContext(Writer(self.store, fakes.VM, 2**20))

    def send_noise(self):
        self.vm.send(self.writer)
        for units in np.arange(48).reshape(-1, 8):
            self.vm.data[DISK][units] = self.noise(8, CLUSTER_SIZE)
            self.writer.put(DISK, units, self.vm.data[DISK][units], quick=True)

    def assert_next_point_is_the_vm(self):
        point = self.vm.capture(self.writer)
        with self.store.reading() as history:
            self.assertTrue(fakes.read_back(history, point) == self.vm.contents())

    def test_the_next_epoch_patches_what_an_abandoned_one_was_still_writing(self):
        self.send_noise()
        content = self.vm.data[DISK][47].copy()
        content[:PAGE_SIZE] = 1
        self.vm.write(DISK, 47, content)
        with mock.patch.object(self.writer, "forget", side_effect=AssertionError):
            self.assert_next_point_is_the_vm()

    def test_a_failure_of_the_last_batch_keeps_the_point_from_being_listed(self):
        self.vm.send(self.writer)
        self.failure = OSError(errno.ENOSPC, "full")
        self.writer.put(DISK, np.arange(8), self.noise(8, CLUSTER_SIZE), quick=True)
        with self.assertRaisesRegex(OSError, "full"):
            self.writer.commit(0)
        self.failure = None
        self.writer.recover()
        self.assertIsNone(self.writer.newest)
        self.assert_next_point_is_the_vm()


class VastTest(OnFiles):
    RAM = Region("ram", "pc.ram", 4 * TIB, PAGE_SIZE)
    DISK = Region("disk", "vda", 64 * TIB, CLUSTER_SIZE)

    def begin(self, writer, number):
        shape = Shape.of(
            [self.RAM, self.DISK],
            machine="pc",
            qemu_version="7",
            preamble=b"",
            section_footers=True,
        )
        now = fakes.START + number * 10**9
        writer.begin(Instant(EpochId(1, number), shape, now, 0, "running", b"devices", 0))

    def test_nothing_goes_through_the_units_that_are_not_in_use(self):
        """Reading a page of an array is a fault, so a pass over all would make millions."""
        faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        ends, rows = np.array([0, 2**30 - 1]), {}
        with fakes.small_scale(), Writer(self.store, fakes.VM) as writer:
            for number in range(1, 7):
                self.begin(writer, number)
                for region in (self.RAM, self.DISK):
                    writer.put_zeroes(region, np.array([[1, 2**30 - 2]]))
                    rows[number, region] = self.noise(2, region.unit_size)
                    writer.put(region, ends, rows[number, region])
                writer.commit(time.monotonic_ns())
        reclaim(self.store, Retention.parse("all:2s"))
        self.assertEqual(verify(self.store).problems, set())

        with Writer(self.store, fakes.VM) as writer, self.store.reading() as history:
            target = Destination(history, 5)
            target.compare(writer.sparse_state)
            target.observe(Zeroes(self.RAM, np.array([[0, 2**30]])))
            changes = {change.region: change.rows for change in target.changes()}
            self.assertTrue(all((changes[r] == rows[5, r]).all() for r in (self.RAM, self.DISK)))
            state, image = history.sparse_state(target.point), self.folder / "image"
            export.write_image(history, target.shape, state, self.DISK, "qcow2", image)
        self.assertLess(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - faults, 200_000)

        last = f"read -v {64 * TIB - 8} 8"
        shown = subprocess.check_output(["qemu-io", "-c", last, image], text=True)
        self.assertIn(rows[5, self.DISK][1, -8:].tobytes().hex(" "), shown)

    def test_a_store_of_format_1_refuses_it_and_names_the_way_out(self):
        with mock.patch.object(store, "LATEST_FORMAT", 1), Writer(self.store, fakes.VM) as writer:
            self.assertRaisesRegex(Unsupported, "into a new store", self.begin, writer, 1)

    def test_a_store_that_needs_more_than_this_release_has_is_refused(self):
        Writer(self.store, fakes.VM).close()
        header = documents.read(self.store.backend, names.HEADER)
        self.assertEqual(header["format"], 2)
        documents.write(self.store.backend, names.HEADER, header | {"needs": ["sealing"]})
        self.assertRaisesRegex(StoreError, "needs .*sealing", Store(self.store.backend).exists)
