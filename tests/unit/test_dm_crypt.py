import os
import stat
import tempfile
import types
import unittest
from pathlib import Path
from unittest import mock

from consnap_agent.engines import dm_crypt


class DmCryptTest(unittest.TestCase):
    """On a tree laid out as sysfs is. Each file in `dev` stands for a block device."""

    def setUp(self):
        self.root = Path(self.enterContext(tempfile.TemporaryDirectory()))
        for name in ("dev", "numbers"):
            (self.root / name).mkdir()
        self.enterContext(mock.patch.object(dm_crypt, "DEVICES", self.root / "numbers"))
        self.enterContext(mock.patch.object(dm_crypt, "os", mock.Mock(wraps=os, stat=self.stat)))
        self.folders = {}
        self.add("sda")
        self.add("vault", "sda", uuid="CRYPT-LUKS2-0123-vault")

    def stat(self, path):
        if Path(path).resolve().parent != self.root / "dev":
            return os.stat(path)
        number = os.makedev(253, int(Path(path).read_text()))
        return types.SimpleNamespace(st_mode=stat.S_IFBLK, st_rdev=number)

    def add(self, name, *lower, uuid=None, part_of=None, loop=None):
        folder = self.folders.get(part_of, self.root) / name
        files = {"dm/uuid": uuid, "dm/name": uuid and name, "loop/backing_file": loop}
        for file, value in (files | {"partition": part_of and 1, "size": 8}).items():
            if value:
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                (folder / file).write_text(f"{value}\n")
        for each in lower:
            (folder / "slaves").mkdir(exist_ok=True)
            (folder / "slaves" / each).symlink_to(self.folders[each])
        (self.root / f"numbers/253:{len(self.folders)}").symlink_to(folder)
        (self.root / "dev" / name).write_text(str(len(self.folders)))
        self.folders[name] = folder
        return str(self.root / "dev" / name)

    def test_a_mapping_is_found_under_whatever_is_built_on_it(self):
        (self.root / "by-id").symlink_to("dev/vault")
        paths = [
            str(self.root / "dev/vault"),
            str(self.root / "by-id"),
            self.add("volume", "sda", "vault", uuid="LVM-abc"),
            self.add("paths", "volume", uuid="mpath-360"),
            self.add("md0", "sda", "paths"),
            self.add("md0p1", part_of="md0"),
            self.add("loop0", loop=self.root / "dev/vault"),
        ]
        self.assertEqual([dm_crypt.mapping_under(path) for path in paths], ["vault"] * len(paths))

    def test_every_type_with_a_cipher_counts(self):
        for kind in ("PLAIN", "LUKS1", "TCRYPT", "BITLK"):
            path = self.add(kind, "sda", uuid=f"CRYPT-{kind}-x")
            self.assertEqual(dm_crypt.mapping_under(path), kind)

    def test_what_the_host_does_not_decrypt_passes(self):
        (self.root / "image").touch()
        for path in (
            # The guest gets the cipher text.
            str(self.root / "dev/sda"),
            str(self.root / "image"),
            self.add("volume", "sda", uuid="LVM-CRYPT-"),
            self.add("checked", "sda", uuid="CRYPT-VERITY-1-checked"),
            self.add("summed", "sda", uuid="CRYPT-INTEGRITY-summed"),
            self.add("loop0", loop=self.root / "image"),
            self.add("loop1", loop=self.root / "gone (deleted)"),
        ):
            with self.subTest(path):
                self.assertIsNone(dm_crypt.mapping_under(path))

    def test_a_device_that_cannot_be_examined_is_not_taken_for_plain(self):
        (self.root / "numbers/253:1").unlink()
        for name in ("dev/vault", "nothing"):
            with self.assertRaises(OSError):
                dm_crypt.mapping_under(str(self.root / name))
