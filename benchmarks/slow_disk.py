"""A disk that serves one request at a time, at a fixed rate.

The kernel's throttle has one queue for reads and another for writes, and QEMU 7.2's FUSE export
mixes up concurrent writes. So this is a loop device on a FUSE file of its own.
"""

import contextlib
import multiprocessing
import os
import stat
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import mfusepy

from tests.guest.vm import wait_for

_SIZE = 8 * 2**30
# A sleep overshoots, and the next requests may make up for that much.
_CATCH_UP_SECONDS = 0.005


class _SlowFile(mfusepy.Operations):
    use_ns = True

    def __init__(self, image: Path, rate: int) -> None:
        self._fd, self._rate, self._free_at = os.open(image, os.O_RDWR), rate, 0.0

    def _transfer(self, size: int) -> None:
        now = time.monotonic()
        self._free_at = max(self._free_at, now - _CATCH_UP_SECONDS) + size / self._rate
        time.sleep(max(self._free_at - now, 0))

    def getattr(self, path: str, fh: int | None = None) -> dict[str, int]:
        return {"st_mode": stat.S_IFREG | 0o600, "st_nlink": 1, "st_size": _SIZE}

    def read(self, path: str, size: int, offset: int, fh: int) -> bytes:
        self._transfer(size)
        return os.pread(self._fd, size, offset)

    def write(self, path: str, data: bytes, offset: int, fh: int) -> int:
        self._transfer(len(data))
        return os.pwrite(self._fd, data, offset)


def _serve(image: Path, rate: int, at: Path) -> None:
    mfusepy.FUSE(_SlowFile(image, rate), str(at), foreground=True, nothreads=True)


@contextlib.contextmanager
def device(folder: Path, rate: int) -> Iterator[str]:
    """Yield a block device that holds an empty ext4."""
    image, file = folder / "image", folder / "slow-image"
    image.touch()
    os.truncate(image, _SIZE)
    subprocess.run(["/sbin/mke2fs", "-qt", "ext4", "-E", "lazy_itable_init=0", image], check=True)
    file.touch()
    server = multiprocessing.Process(target=_serve, args=(image, rate, file), daemon=True)
    server.start()
    with contextlib.ExitStack() as stack:
        wait_for(lambda: file.stat().st_size, "the slow disk")
        stack.callback(server.join)
        stack.callback(subprocess.run, ["umount", "--lazy", file], check=True)
        attach = ["/sbin/losetup", "--find", "--show", "--direct-io=on", file]
        loop = subprocess.check_output(attach, text=True).strip()
        stack.callback(subprocess.run, ["/sbin/losetup", "--detach", loop], check=True)
        yield loop


@contextlib.contextmanager
def file_system(folder: Path, rate: int) -> Iterator[Path]:
    (top := folder / "slow").mkdir()
    with device(folder, rate) as loop:
        subprocess.run(["mount", loop, top], check=True)
        try:
            yield top
        finally:
            subprocess.run(["umount", top], check=True)
