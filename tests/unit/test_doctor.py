"""Hosts that this one cannot be made into. tests/functional/test_doctor.py has the real ones."""

import errno
import fcntl
import os
import sys
import tempfile
import unittest
from pathlib import Path
from unittest import mock

from consnap_agent import virt
from consnap_agent.doctor import findings, kernel, libvirt, store, userfaultfd
from consnap_agent.store.file_backend import FileBackend

CONFINING = "<c><host><secmodel><model>apparmor</model></secmodel></host></c>"


class DoctorTest(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def assert_finds(self, verdict, text, check, *arguments):
        finding = findings.examine(lambda: check(*arguments))
        self.assertEqual(finding.verdict, verdict, finding)
        self.assertIn(text, finding.text)

    def test_kernels(self):
        for release, machine, has_kvm, verdict, text in (
            ("6.1.0-28-amd64", "x86_64", True, "ok", "Linux 6.1.0"),
            ("6.1.0-28-amd64", "x86_64", False, "warning", "load kvm_intel"),
            ("5.10.0", "x86_64", True, "warning", "huge pages; use Linux 6.1"),
            ("5.4.0", "x86_64", True, "FAILED", "memory; use Linux 6.1"),
            ("6.12.0", "aarch64", True, "FAILED", "use a host with Linux on x86_64"),
        ):
            system = os.uname_result(("Linux", "host", release, "", machine))
            with (
                self.subTest(system),
                mock.patch.object(os, "uname", return_value=system),
                mock.patch.object(os.path, "exists", return_value=has_kvm),
            ):
                self.assert_finds(verdict, text, kernel.check)

    def test_a_kernel_without_userfaultfd(self):
        with mock.patch.object(userfaultfd, "_SYSCTL", self.folder / "missing"):
            self.assert_finds("FAILED", "CONFIG_USERFAULTFD", userfaultfd.check, None)

    def test_a_device_that_refuses(self):
        device = os.open(os.devnull, os.O_RDWR)
        self.assert_finds("FAILED", "write protection fails", userfaultfd.check, device)

    def libvirt(self, version):
        connection = mock.Mock(**{"getLibVersion.return_value": version})
        connection.getCapabilities.return_value = CONFINING
        self.enterContext(mock.patch.object(virt, "connect", return_value=connection))

    def test_an_old_libvirt(self):
        self.libvirt(8_000_000)
        self.assert_finds("FAILED", "8.0.0 cannot pass", libvirt.check, sys.executable)

    def test_apparmor_must_name_the_binary(self):
        self.libvirt(9_000_000)
        for profile, verdict in ((b"", "warning"), (os.fsencode(self.folder), "ok")):
            with mock.patch.object(libvirt, "_guest_profile", return_value=profile):
                self.assert_finds(verdict, "", libvirt.check, str(self.folder))

    def test_file_systems_without_locks(self):
        with mock.patch.object(fcntl, "fcntl", side_effect=OSError(errno.ENOLCK, "No locks")):
            self.assert_finds("FAILED", "No locks", store.check, str(self.folder))
        with mock.patch.object(FileBackend, "is_locked", return_value=False):
            self.assert_finds("FAILED", "locks do not hold", store.check, str(self.folder))
        self.assertEqual(list(self.folder.iterdir()), [])
