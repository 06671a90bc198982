"""Sparing the tests most boots, each of which takes seconds under emulation."""

import os
import secrets

from tests.guest.vm import Vm, qemu_img, wait_for


class Boots:
    """The first machine of a kind boots. Later ones start from the saved end of a boot."""

    def __init__(self, folder):
        self._folder = folder
        self._streams = {}

    def _kind(self, vm):
        arguments = " ".join(vm.arguments()).replace(str(vm.folder), "")
        disks = [disk.path for disk in vm.options["disks"] if os.path.exists(disk.path)]
        sizes = [qemu_img("info", path).split("virtual size")[1].splitlines()[0] for path in disks]
        return vm.qemu, arguments.replace(str(vm.folder.parent), ""), *sizes

    def _save(self, vm, path):
        vm.qmp("stop")
        vm.qmp("migrate-set-parameters", max_bandwidth=2**40)
        with open(path, "wb") as file:
            vm.pass_fd("boot", file.fileno())
        vm.qmp("migrate", uri="fd:boot")
        wait_for(lambda: vm.qmp("query-migrate")["status"] == "completed", "the saved boot")
        vm.kill()
        return path

    def boot(self, vm):
        kind = self._kind(vm)
        if kind not in self._streams:
            self._streams[kind] = None
            return Vm.boot(vm)
        if not self._streams[kind]:
            self._streams[kind] = self._save(Vm.boot(vm), self._folder / secrets.token_hex(8))
        vm.load(self._streams[kind]).qmp("cont")
        return vm
