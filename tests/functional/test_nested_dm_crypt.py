"""Runs tests/nested/on_dm_crypt.py in the emulated machine, so that this one needs no mappings."""

import os
import shlex
import sys

import pytest

from tests.functional.test_nested_kvm import host  # noqa: F401
from tests.guest.vm import ROOT, guest_files, patched_qemu

_PATIENCE = 1200


@pytest.mark.timeout(_PATIENCE + 120)
def test_disks_that_the_host_decrypts_need_an_encrypted_store(host):  # noqa: F811
    def inside(*command):
        chroot = ["chroot", "/mnt", "/usr/bin/env", "-C", ROOT, f"PATH={os.defpath}:/usr/sbin"]
        return host.run(shlex.join(map(str, [*chroot, *command])), _PATIENCE)

    inside("modprobe", "--dirname", guest_files().parent / "kernel", "dm_crypt")
    output = inside(
        *(f"CONSNAP_QEMU={patched_qemu()}", f"CONSNAP_GUEST={guest_files()}"),
        *("CONSNAP_PATIENCE=300", "HOME=/mnt", "TMPDIR=/mnt", "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1"),
        *(sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"),
        "tests/nested/on_dm_crypt.py",
    )
    assert "1 passed" in output
