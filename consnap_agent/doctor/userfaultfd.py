"""Can memory be write-protected? This takes the engine's steps, on one page."""

import contextlib
import ctypes
import fcntl
import mmap
import os
import struct
from pathlib import Path

from consnap_agent.doctor.findings import Concern
from consnap_agent.engines.cow import USERFAULTFD_DEVICE
from consnap_agent.errors import Unsupported

# From linux/userfaultfd.h, for x86-64
_SYSTEM_CALL = 323
_IOC_NEW = 0xAA00
_API, _REGISTER, _WRITEPROTECT = 0xC018AA3F, 0xC020AA00, 0xC018AA06
_VERSION = 0xAA
_FEATURES = 1 << 0 | 1 << 8  # PAGEFAULT_FLAG_WP and THREAD_ID
_REGISTER_MODE_WP, _WRITEPROTECT_MODE_WP = 2, 1

_SYSCTL = Path("/proc/sys/vm/unprivileged_userfaultfd")
_ALLOW = "set the sysctl vm.unprivileged_userfaultfd=1"
_UPGRADE = "use Linux 6.1 or later, built with CONFIG_USERFAULTFD"


def open_device() -> int | None:
    """As `consnap protect` would."""
    may = os.access(USERFAULTFD_DEVICE, os.R_OK | os.W_OK)
    try:
        return os.open(USERFAULTFD_DEVICE, os.O_RDWR) if may else None
    except OSError as error:
        raise Unsupported(
            f"cannot open {USERFAULTFD_DEVICE}: {error.strerror}; allow the device in this "
            "container or service"
        ) from None


def _by_system_call() -> int:
    if not _SYSCTL.exists():
        raise Unsupported(f"this kernel has no userfaultfd; {_UPGRADE}")
    fd: int = ctypes.CDLL(None, use_errno=True).syscall(_SYSTEM_CALL, os.O_CLOEXEC)
    if fd >= 0:
        return fd
    cause = f"this user may not use userfaultfd ({os.strerror(ctypes.get_errno())})"
    if _SYSCTL.read_text().strip() != "0":
        raise Unsupported(f"{cause}; allow the system call in this container or service")
    if os.path.exists(USERFAULTFD_DEVICE):
        raise Unsupported(f"{cause}; run as root, or get access to {USERFAULTFD_DEVICE}")
    raise Unsupported(f"{cause}, and there is no {USERFAULTFD_DEVICE}; {_ALLOW}")


def _protect_a_page(fd: int) -> None:
    with mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE) as page:
        page[0] = 1
        span = ctypes.addressof(ctypes.c_char.from_buffer(page)), mmap.PAGESIZE
        fcntl.ioctl(fd, _API, struct.pack("3Q", _VERSION, _FEATURES, 0))
        fcntl.ioctl(fd, _REGISTER, struct.pack("4Q", *span, _REGISTER_MODE_WP, 0))
        fcntl.ioctl(fd, _WRITEPROTECT, struct.pack("3Q", *span, _WRITEPROTECT_MODE_WP))


def check(device: int | None) -> str:
    """`device` is an open /dev/userfaultfd, which this closes."""
    try:
        with contextlib.ExitStack() as stack:
            if device is not None:
                stack.callback(os.close, device)
            fd = _by_system_call() if device is None else fcntl.ioctl(device, _IOC_NEW, 0)
            stack.callback(os.close, fd)
            _protect_a_page(fd)
    except OSError as error:
        raise Unsupported(f"write protection fails: {error.strerror}; {_UPGRADE}") from None
    if device is not None:
        return f"write protection works, through {USERFAULTFD_DEVICE}"
    if _SYSCTL.read_text().strip() == "0":
        raise Concern(
            f"without {USERFAULTFD_DEVICE}, only a QEMU that runs as root can be protected, and "
            f"libvirt's does not; {_ALLOW}"
        )
    return "write protection works, through the system call"
