"""The engine's sets of units, built by themselves and compared with arrays."""

import ctypes
import subprocess
import tempfile
import unittest
from ctypes import byref, c_bool, c_int64, c_uint64, c_void_p
from pathlib import Path

import numpy as np

from tests.guest.vm import ROOT

# What set.c takes from QEMU's headers
_HEADERS = {
    "osdep.h": "#include <glib.h>\n#include <stdbool.h>\n#include <stdint.h>\n",
    "host-utils.h": "#define ctz64 __builtin_ctzll\n#define ctpop64 __builtin_popcountll\n",
}
_SIGNATURES = {
    "new": (c_void_p, c_uint64),
    "free": (None, c_void_p),
    "add": (None, c_void_p, c_uint64, c_uint64),
    "remove": (None, c_void_p, c_uint64, c_uint64),
    "count": (c_uint64, c_void_p),
    "has": (c_bool, c_void_p, c_uint64),
    "next_run": (c_bool, c_void_p, c_uint64, c_uint64, c_uint64, c_void_p, c_void_p),
}


class SetTest(unittest.TestCase):
    def setUp(self):
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (folder / "qemu").mkdir()
        for name, text in _HEADERS.items():
            (folder / "qemu" / name).write_text(text)
        glib = subprocess.check_output(["pkg-config", "--cflags", "--libs", "glib-2.0"], text=True)
        command = ["gcc", "-shared", "-fPIC", "-fsanitize=undefined", "-fno-sanitize-recover=all"]
        source = ROOT / "kvm_patches/engine/migration/consnap/set.c"
        command += ["-I", folder, "-o", folder / "set.so", source, *glib.split()]
        subprocess.run(command, check=True)
        library = ctypes.CDLL(str(folder / "set.so"))
        for name, (result, *arguments) in _SIGNATURES.items():
            setattr(
                self, name, ctypes.CFUNCTYPE(result, *arguments)((f"consnap_set_{name}", library))
            )

    def run_of(self, numbers, start, end, most=2**63):
        first, count = c_int64(), c_int64()
        found = self.next_run(numbers, start, end, most, byref(first), byref(count))
        return (first.value, count.value) if found else None

    def test_it_holds_what_an_array_would(self):
        chance = np.random.default_rng(0)

        def near_an_edge(size):
            edge = int(chance.choice([1, 64, 4096, 2**18]))
            return max(int(chance.integers(size // edge + 2) * edge + chance.integers(-1, 2)), 0)

        for size in (1, 63, 64, 4095, 4096, 4097, 2**18 - 1, 2**18, 3 * 2**18 + 5):
            numbers, expected = self.new(size), np.zeros(size, np.bool_)
            for _ in range(400):
                first, count, value = near_an_edge(size), near_an_edge(size), chance.random() < 0.5
                (self.add if value else self.remove)(numbers, first, count)
                expected[first : first + count] = value
                self.assertEqual(self.count(numbers), expected.sum())

                start, end, most = (near_an_edge(size) for _ in range(3))
                self.assertEqual(self.has(numbers, start), start < size and expected[start])
                part, run = np.r_[expected[start:end], False], None
                if part.any():
                    run = start + part.argmax(), min(part[part.argmax() :].argmin(), most + 1)
                self.assertEqual(self.run_of(numbers, start, end, most + 1), run)
            self.free(numbers)

    def test_a_vast_set(self):
        numbers = self.new(2**44)
        self.add(numbers, 0, 2**64 - 1)
        self.remove(numbers, 2**43, 1)
        self.assertEqual(self.count(numbers), 2**44 - 1)
        self.assertEqual(self.run_of(numbers, 2**43, 2**64 - 1), (2**43 + 1, 2**43 - 1))
        self.free(numbers)
