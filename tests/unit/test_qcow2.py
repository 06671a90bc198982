import os
import subprocess
import tempfile
import unittest
from pathlib import Path

import numpy as np

from consnap_agent.formats import qcow2
from consnap_agent.machine import Region


class Qcow2Test(unittest.TestCase):
    def test_qemu_img_finds_each_image_sound_and_equal_to_the_raw_disk(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        chance = np.random.default_rng(0)
        # With clusters of 4 KiB, a block of reference counts is full at 2,048 of them.
        cases = [(65536, 512, 0), (65536, 2**24 + 512, 100)]
        cases += [(4096, 2**24, count) for count in range(2034, 2040)]
        for unit_size, size, count in cases:
            with self.subTest(unit_size=unit_size, size=size, count=count):
                disk = Region("disk", "disk", size, unit_size)
                rows = np.zeros((disk.units, unit_size), np.uint8)
                clusters = np.r_[disk.units - 1, chance.permutation(disk.units - 1)][:count]
                rows[clusters, :512] = chance.integers(256, size=(count, 512))
                (folder / "raw").write_bytes(rows.tobytes()[:size])
                with open(folder / "image", "wb") as file:
                    image = qcow2.ImageWriter(file, size, unit_size)
                    for part in np.array_split(clusters, 3) if count else []:
                        image.add(part, rows[part])
                    image.finish()
                for command in ("check -q image", "compare -q -F raw image raw"):
                    subprocess.run(["qemu-img", *command.split()], cwd=folder, check=True)

    def test_a_streamed_image_is_sound_and_holds_little_but_the_data(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        size, cluster = 2**31, 65536
        for indexes in ([], [0], [3, 8191, 8192, size // cluster - 1]):
            with self.subTest(indexes=indexes), open(folder / "raw", "wb") as raw:
                rows = np.random.default_rng(0).integers(
                    256, size=(len(indexes), cluster), dtype="u1"
                )
                for index, row in zip(indexes, rows, strict=True):
                    os.pwrite(raw.fileno(), row.tobytes(), index * cluster)
                raw.truncate(size)
                pieces = qcow2.stream(size, np.array(indexes, np.int64), np.array_split(rows, 2))
                self.assertLess((folder / "image").write_bytes(b"".join(pieces)), 2**20)
                for command in ("check -q image", "compare -q -F raw image raw"):
                    subprocess.run(["qemu-img", *command.split()], cwd=folder, check=True)
