"""A private libvirtd, whose QEMUs run as libvirt-qemu, and the test guest as its domain."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

from tests.guest.vm import (
    ACCEL,
    KERNEL_ARGUMENTS,
    PATIENCE,
    Guest,
    guest_files,
    patched_qemu,
    wait_for,
)

_LIBVIRTD_CONF = 'auth_unix_rw = "none"\nunix_sock_dir = "{folder}"\n'
_QEMU_CONF = """
user = "libvirt-qemu"
group = "libvirt-qemu"
cgroup_controllers = []
namespaces = []
security_driver = "none"
stdio_handler = "file"
"""
# As process 1 of its namespace, libvirtd takes its QEMUs with it when it ends.
_START = """
    mount -t tmpfs run /run
    mount -t tmpfs log /var/log && mkdir /var/log/libvirt
    for path in /etc/libvirt /var/lib/libvirt /var/log/libvirt /var/cache/libvirt; do
        mkdir -p "$1$path" && mount --bind "$1$path" "$path"
    done
    [ ! -d /var/lib/swtpm-localca ] || mount -t tmpfs ca /var/lib/swtpm-localca
    # SPICE takes a host with only 127.0.0.1 for one without IPv4.
    ip link set lo up && ip address add 127.0.0.2/8 dev lo
    mount -t sysfs sysfs /sys
    /usr/sbin/libvirtd & wait
"""
_DOMAIN = """
<domain type='{type}'>
  <name>{name}</name>
  <genid/>
  <memory unit='MiB'>{memory}</memory>{more}
  <os>
    <type arch='x86_64' machine='pc'>hvm</type>{firmware}
    <kernel>{folder}/guest/vmlinuz</kernel>
    <initrd>{folder}/guest/initramfs</initrd>
    <cmdline>{arguments}</cmdline>
  </os>
  <features><acpi/></features>
  <devices>
    <emulator>{folder}/qemu-system-x86_64</emulator>
    <serial type='file'><source path='{folder}/shared/console.log'/></serial>
    <serial type='unix'><source mode='bind' path='{folder}/shared/shell'/></serial>
    {devices}
    <memballoon model='virtio' freePageReporting='on'/>
  </devices>
</domain>
"""
_DISKS = """
    <disk type='file' device='disk'>
      <driver name='qemu' type='{disk.format}' cache='none' discard='unmap'/>
      <source file='{disk.path}'/>
      <target dev='vda' bus='virtio'/>
    </disk>
    <disk type='file' device='cdrom'><target dev='hdc' bus='ide'/></disk>
"""


class Libvirtd:
    def __init__(self, folder):
        self.folder = Path(folder)
        self.uri = f"qemu+unix:///system?socket={folder}/libvirt-sock"

    def __enter__(self):
        folder = self.folder
        folder.chmod(0o755)
        shutil.copy(patched_qemu(), folder)
        shutil.copytree(guest_files(), folder / "guest")
        (folder / "shared").mkdir()
        shutil.chown(folder / "shared", "libvirt-qemu")
        (folder / "etc/libvirt").mkdir(parents=True)
        (folder / "etc/libvirt/libvirtd.conf").write_text(_LIBVIRTD_CONF.format(folder=folder))
        (folder / "etc/libvirt/qemu.conf").write_text(_QEMU_CONF)

        namespaces = ["unshare", "--mount", "--net", "--pid", "--mount-proc", "--kill-child"]
        with open(folder / "libvirtd.log", "w") as log:
            command = [*namespaces, "sh", "-ec", _START, "sh", folder]
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        try:
            wait_for((folder / "libvirt-sock").exists, "libvirtd")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        self._process.send_signal(signal.SIGKILL)
        self._process.wait()

    def virsh(self, *arguments):
        command = ["virsh", "--connect", self.uri, *map(str, arguments)]
        result = subprocess.run(
            command,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
            env=os.environ | {"LC_ALL": "C"},
        )
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    def beside(self, *command):
        """Run it on libvirtd's network."""
        enter = ["nsenter", f"--net=/proc/{self._process.pid}/ns/net", *map(str, command)]
        return subprocess.run(enter, capture_output=True, text=True, timeout=PATIENCE)

    def start(self, name, disk=None, *, memory=192, firmware="", devices="", more=""):
        """Define the test guest and boot it. With `disk` comes an empty CD drive."""
        text = _DOMAIN.format(
            type="kvm" if ACCEL == "kvm" else "qemu",
            name=name,
            folder=self.folder,
            arguments=KERNEL_ARGUMENTS,
            memory=memory,
            firmware=firmware,
            devices=(_DISKS.format(disk=disk) if disk else "") + devices,
            more=more,
        )
        (self.folder / "domain.xml").write_text(text)
        self.virsh("define", self.folder / "domain.xml")
        self.virsh("start", name, "--paused")
        with self.guest() as guest:
            self.virsh("resume", name)
            guest.wait_for_boot()

    @contextlib.contextmanager
    def guest(self, prefix=""):
        """Connect to a domain's shell. A new domain's files have its name as a prefix."""
        with socket.socket(socket.AF_UNIX) as shell:
            shell.connect(f"{self.folder}/shared/{prefix}shell")
            yield Guest(shell, [self.folder / f"shared/{prefix}console.log"])
