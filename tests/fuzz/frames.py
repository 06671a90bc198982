"""The native data path on stored bytes and places, under AddressSanitizer and UBSan.

The Python path reads the same, which guides the fuzzer and checks the result.
"""

import functools
import os
import subprocess
import sys
import tempfile

import numpy as np

from consnap_agent.datapath.base import IN_MEMORY, PLACE, Codecs, Sources, Style
from consnap_agent.datapath.native import NativePath
from consnap_agent.datapath.python import PythonPath
from tests.guest.vm import ROOT
from tests.unit import test_data_path

_LIBRARY = "CONSNAP_SANITIZED_LIBRARY"
_PYTHON = PythonPath()


def restart_under_sanitizers():
    if _LIBRARY in os.environ:
        return
    library = tempfile.mkdtemp(prefix="consnap-fuzz-") + "/library.so"
    flags = "-shared -fPIC -g -O1 -D_GNU_SOURCE -Wall -Wextra -Werror -pthread"
    flags += " -fsanitize=address,undefined -fno-sanitize-recover=all"
    libraries = ["-l:libzstd.so.1", "-l:liblz4.so.1", "-l:libxxhash.so.0", "-l:libcrypto.so.3"]
    sources = (ROOT / "consnap_agent/datapath/c").glob("*.c")
    subprocess.run(["gcc", *flags.split(), "-o", library, *sources, *libraries], check=True)
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    variables = {
        _LIBRARY: library,
        "LD_PRELOAD": runtime,
        "ASAN_OPTIONS": "detect_leaks=0:quarantine_size_mb=16",
        # So that the sanitizer knows where each buffer ends
        "PYTHONMALLOC": "malloc",
    }
    os.execve(sys.executable, sys.orig_argv, os.environ | variables)


@functools.cache
def _native():
    return NativePath(os.environ[_LIBRARY])


def seeds():
    rows = test_data_path.rows_of(np.random.default_rng(0), 12, 4096)
    known, keys = np.ones((1, 2), np.uint64), Sources.none(1)
    return [
        bytes(4) + _native().encode(row[None], 0, known, keys, Style(codecs))[1]
        for row in rows
        for codecs in (Codecs.SMALL, Codecs.FASTEST)
    ]


def target(data):
    """The input is: the unit's size, errors in the frame's offset and length, a key, the frame."""
    if len(data) < 4:
        return
    size, stored = 4096 << data[0] % 5, data[4:]
    offset, excess = np.frombuffer(data[1:3], np.int8).tolist()
    place = (offset**7, IN_MEMORY, (len(stored) + excess**5) % 2**32)
    frames = Sources(np.array([place], PLACE), stored)
    keys = frames if data[3] & 1 else Sources.none(1)
    expected, found = np.zeros((2, 1, size), np.uint8)
    is_bad = _PYTHON.decode(frames, keys, None, 0, expected)[0]

    with open(os.memfd_create("frames"), "wb", buffering=0) as file:
        file.write(stored)
        in_file = Sources(np.array([(place[0], file.fileno(), place[2])], PLACE))
        for sources in (frames, in_file):
            # Two builds of a codec may differ in what they refuse, but not in what they make.
            if not _native().decode(sources, keys, None, 0, found)[0] and not is_bad:
                assert (found == expected).all()
            assert _native().gather(sources)[1] == _PYTHON.gather(frames)[1]

    # The same bytes as a page from QEMU, with a key that may be damaged
    page = np.frombuffer(stored[:size].ljust(size, data[3:4]), np.uint8)[None]
    style, known = Style(Codecs((data[3] >> 1) % len(Codecs)), 8, True), np.ones((1, 2), np.uint64)
    results, made = _native().encode(page, 0, known, frames, style)
    if len(made):
        own = Sources(np.array([(0, IN_MEMORY, len(made))], PLACE), bytes(made))
        keys = frames if results["outcome"][0] == 3 else Sources.none(1)
        assert not _native().decode(own, keys, results["hash"], 0, found)[0]
        assert (found == page).all()
