"""The DevStack plugin in each of its phases, on the sample local.confs. DevStack is a stand-in."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from oslo_config import cfg

from consnap_agent.service import conf as agent_conf
from nova_consnap import conf
from nova_consnap.db import migration
from nova_consnap.db.database import Database
from nova_consnap.osc.client import SERVICE_TYPE
from tests.guest.vm import PATIENCE, ROOT, patched_qemu

STACK = [f"stack/{name}" for name in ("pre-install", "install", "post-config", "extra")]
STACK.append("stack/test-config")


class Node:
    def __init__(self, dest, sample, more=""):
        self.dest, self.conf = dest, dest / "etc/consnap/consnap.conf"
        self.shim, self.emulator = dest / "nova/virt/consnap.py", dest / "lib/qemu"
        for name in ("data", "etc/nova", "nova/virt", "horizon/openstack_dashboard/local"):
            (dest / name).mkdir(parents=True)
        (dest / "nova/__init__.py").touch()
        shutil.copytree("/etc/apparmor.d", dest / "etc/apparmor.d")
        (dest / "consnap").symlink_to(ROOT)
        (dest / "venv").symlink_to(sys.prefix)
        # As an earlier run has left it, for this one is OFFLINE
        (dest / "data/consnap-venv").symlink_to(sys.prefix)
        (dest / "local.conf").write_text(
            f"{(ROOT / 'devstack' / sample).read_text()}\n{more}\n"
            "CONSNAP_CONF_DIR=$DEST/etc/consnap CONSNAP_APPARMOR_DIR=$DEST/etc/apparmor.d\n"
            "CONSNAP_EMULATOR=$DEST/lib/qemu CONSNAP_QEMU=\n"
        )

    def run(self, *phases, status=0):
        (self.dest / "calls").write_text("")
        result = subprocess.run(
            [Path(__file__).with_name("devstack.sh"), self.dest / "local.conf", *phases],
            env=os.environ | {"DEST": str(self.dest), "PYTHONPATH": str(self.dest)},
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert result.returncode == status, result
        return result

    def calls(self, function):
        lines = (line.split("\t") for line in (self.dest / "calls").read_text().splitlines())
        return [arguments for name, *arguments in lines if name == function]

    def services(self, function):
        return sorted(arguments[0] for arguments in self.calls(function))

    def nova_options(self):
        sections = {}
        cfg.ConfigParser(str(self.dest / "etc/nova/nova.conf"), sections).parse()
        return {name: values[-1] for each in sections.values() for name, values in each.items()}

    def options(self):
        options = conf.create()
        agent_conf.register(options)
        return conf.parse(options, [], [str(self.conf)])


def test_one_machine_is_stacked_twice_unstacked_and_cleaned(folder):
    node = Node(folder, "local.conf.sample")
    node.run(*STACK, "unstack")
    stale = folder / "data/consnap/stores/of-the-last-database"
    stale.touch()
    node.run(*STACK)
    assert not stale.exists()

    everything = ["consnap-agent", "consnap-api", "consnap-controller"]
    assert node.services("run_process") == everything
    for _, command, *_ in node.calls("run_process"):
        program, *arguments = shlex.split(command)
        assert os.access(program, os.X_OK) and arguments == ["--config-file", str(node.conf)]
    assert "ninja-build" in node.calls("install_package")[0]
    assert node.calls("create_service_user") == [["consnap", "admin"]]
    url = "http://192.0.2.10:8790"
    assert node.calls("get_or_create_endpoint") == [[SERVICE_TYPE, "RegionOne", url]]
    options = node.options()
    assert migration.problem(Database(options)) == ""
    assert (options.nova.auth_type, node.conf.stat().st_mode & 0o777) == ("password", 0o600)

    assert node.nova_options() == {
        "compute_driver": "consnap.Driver",
        "emulator": str(node.emulator),
        "handover_dir": options.agent.handover_dir,
    }
    assert node.emulator.read_bytes() == Path(patched_qemu()).read_bytes()
    profile = folder / "etc/apparmor.d/local/usr.sbin.libvirtd"
    assert profile.read_text().count("consnap-libvirtd") == len(node.calls("apparmor_parser")) == 1
    made = [node.conf, node.shim, node.emulator, Path(options.agent.store_root)]
    made += [folder / "etc/nova/policy.d/consnap.yaml"]
    made += [folder / "etc/apparmor.d/abstractions/consnap-qemu"]
    for name in ("enabled", "local_settings.d"):
        files = set((ROOT / "nova_consnap/dashboard" / name).glob("_[!_]*.py"))
        assert files
        made += [folder / "horizon/openstack_dashboard/local" / name / f.name for f in files]
    assert [path for path in made if not path.exists()] == []

    node.run("unstack", "clean", "clean")
    assert node.services("stop_process") == everything
    assert [path for path in made if path.exists()] == []


def test_a_compute_node_leaves_the_database_the_catalog_and_a_shared_pool_alone(folder):
    node = Node(folder, "local.conf.compute.sample", "CONSNAP_STORE_ROOT=$DEST/shared")
    (folder / "shared/another-hosts-store").mkdir(parents=True)
    node.run(*STACK)
    assert [(call[0], call[2]) for call in node.calls("run_process")] == [
        ("consnap-agent", "libvirt")
    ]
    assert not node.calls("recreate_database") + node.calls("create_service_user")
    assert node.options().agent.store_root == str(folder / "shared")
    assert node.options().database.connection is None
    assert node.shim.exists() and node.emulator.exists()
    node.run("unstack", "clean")
    assert (folder / "shared/another-hosts-store").exists()


@pytest.mark.parametrize("distro", ["bookworm", "trixie"])
def test_each_debian_gets_the_packages_for_qemu(folder, distro):
    node = Node(folder, "local.conf.compute.sample", f"DISTRO={distro}")
    node.run("stack/pre-install")
    assert "ninja-build" in node.calls("install_package")[0]


def test_a_controller_behind_tls_needs_no_qemu(folder):
    more = "DISTRO=noble; disable_service n-cpu horizon; enable_service tls-proxy"
    node = Node(folder, "local.conf.sample", more)
    node.run(*STACK)
    assert node.services("run_process") == ["consnap-api", "consnap-controller"]
    assert not node.emulator.exists() and not node.shim.exists()
    assert node.calls("start_tls_proxy") == [["consnap", "*", "8790", "192.0.2.10", "18790"]]
    assert node.calls("get_or_create_endpoint")[0][2] == "https://192.0.2.10:8790"
    assert node.options().api.bind_port == 18790


@pytest.mark.parametrize("sample", ["local.conf.sample", "local.conf.compute.sample"])
def test_another_distribution_is_refused_before_anything_is_installed(folder, sample):
    node = Node(folder, sample, "DISTRO=noble")
    assert "for Debian 12 or 13" in node.run(*STACK, status=1).stderr
    assert not node.calls("install_package")
