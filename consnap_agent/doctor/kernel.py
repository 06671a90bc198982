"""Is this a kernel that the engine runs on?"""

import os
import re

from consnap_agent.doctor.findings import Concern
from consnap_agent.errors import Unsupported


def check() -> str:
    system = os.uname()
    found = f"{system.sysname} {system.release} on {system.machine}"
    if (system.sysname, system.machine) != ("Linux", "x86_64"):
        raise Unsupported(f"this is {found}; use a host with Linux on x86_64")
    version = tuple(map(int, re.findall(r"\d+", system.release)[:2]))
    if version < (5, 7):
        raise Unsupported(f"{found} cannot write-protect memory; use Linux 6.1 or later")
    if version < (5, 19):
        raise Concern(
            f"{found} cannot write-protect shared memory or huge pages; use Linux 6.1 or later"
        )
    if not os.path.exists("/dev/kvm"):
        raise Concern(
            f"{found} has no /dev/kvm, so guests are emulated; turn virtualization on in the "
            "firmware, and load kvm_intel or kvm_amd"
        )
    return found
