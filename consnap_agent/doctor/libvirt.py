"""Can libvirt be reached, pass descriptors to QEMU, and run this one?"""

import contextlib
import os
import re
import subprocess
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from consnap_agent import virt
from consnap_agent.doctor.findings import Concern, Skipped, shipped
from consnap_agent.errors import ConSnapError, Unsupported
from consnap_agent.patched_qemu import DEFAULT_PATH

# The first with qemuMonitorCommandWithFiles
_OLDEST = (8, 2, 0)


def _connect() -> Any:
    try:
        virt.bindings()
    except ConSnapError:
        raise Unsupported(
            "libvirt's Python bindings are missing; install ConSnap again with the extra "
            "[libvirt], or give --no-libvirt if you use only --qmp"
        ) from None
    return virt.connect()


def _apparmor_remedy(binary: str) -> str:
    rules = f"install the rules in {shipped('etc/apparmor')}"
    return rules if binary == DEFAULT_PATH else f"{rules}, with this path for {DEFAULT_PATH}"


def _guest_profile() -> bytes:
    """With all that it includes."""
    command = ["/sbin/apparmor_parser", "--preprocess", "/etc/apparmor.d/libvirt/TEMPLATE.qemu"]
    return subprocess.run(command, capture_output=True).stdout


def _is_closed_to(path: Path, user: int, group: int) -> bool:
    status = path.stat()
    shift = 6 if status.st_uid == user else 3 if status.st_gid == group else 0
    return not status.st_mode >> shift & 1 and "system.posix_acl_access" not in os.listxattr(path)


def _check_reach(binary: str, host: ElementTree.Element) -> None:
    """libvirt probes a binary with more rights than it gives a guest."""
    label = host.findtext("host/secmodel[model='dac']/baselabel", "0:0")
    user, group = map(int, re.findall(r"\d+", label))
    real = Path(binary).resolve()
    for path in (*reversed(real.parents), real):
        if user and _is_closed_to(path, user, group):
            raise Unsupported(
                f"{str(path)!r} is closed to the user that libvirt runs QEMU as; put the binary "
                "elsewhere, with `consnap build-qemu --install`"
            )


def check(binary: str) -> str:
    with contextlib.closing(_connect()) as connection:
        number = connection.getLibVersion()
        version = number // 10**6, number // 1000 % 1000, number % 1000
        found = "libvirt {}.{}.{}".format(*version)
        if version < _OLDEST:
            raise Unsupported(f"{found} cannot pass descriptors to QEMU; use 8.2 or later")
        if not os.path.exists(binary):
            raise Skipped(f"{found} answers, but has no QEMU to try; install that first")
        try:
            # libvirt starts the binary for this.
            connection.getDomainCapabilities(binary, "x86_64", None, "qemu")
            host = ElementTree.fromstring(connection.getCapabilities())
        except virt.bindings().libvirtError as error:
            raise Unsupported(
                f"{found} cannot run {binary!r}: {str(error).strip()}; if AppArmor is on, "
                f"{_apparmor_remedy(binary)}"
            ) from None
    _check_reach(binary, host)
    confines = "apparmor" in [model.text for model in host.iterfind("host/secmodel/model")]
    if confines and os.fsencode(os.path.realpath(binary)) not in _guest_profile():
        raise Concern(
            f"AppArmor confines the guests, and their profile does not name {binary!r}; "
            f"{_apparmor_remedy(binary)}"
        )
    return f"{found} can run that QEMU"
