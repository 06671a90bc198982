"""The manual's examples for one host."""

import time

import pytest

from tests import examples
from tests.functional import rig
from tests.functional.test_libvirt_restore import daemon, libvirtd  # noqa: F401
from tests.guest.vm import Disk

# These begin with a VM that has no history.
FROM_THE_START = ("README.md", "docs/commands.md", "docs/encryption.md", "docs/stock-engine.md")


@pytest.mark.timeout(900)
@pytest.mark.parametrize("page", examples.pages("host"))
def test_its_examples_run(page, libvirtd, folder, stack, appliances):  # noqa: F811
    libvirtd.start("web1", Disk.create(folder, "root"))
    (check := folder / "check.sh").write_text('#!/bin/sh\n[ "$CONSNAP_POINT" -lt 20 ]\n')
    check.chmod(0o755)
    if page not in FROM_THE_START:
        protect = stack.enter_context(rig.Protect("web1", folder / "web1"))
        with libvirtd.guest() as guest:
            guest.run("mke2fs -q /dev/vda && mount /dev/vda /mnt && mkdir /mnt/etc && sync")
            guest.run("workload ram 16 500")
            protect.wait_for_points(1)
            begun = time.monotonic()
            for text in ("port=80", "port=8080"):
                protect.wait_for_points(10)
                guest.run(f"echo {text} >/mnt/etc/app.conf && sync")
        protect.wait_for(lambda: time.monotonic() > begun + 12, "some history")
        protect.wait_for_points(10)
    examples.run(page, "host", folder, {"/backup/": f"{folder}/", "/run/web1": f"{folder}/web1"})
