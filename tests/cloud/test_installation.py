"""The files in etc/, each given to the program that reads it, and the doctor on a compute host."""

import json
import os
import shutil
import socket
import stat
import subprocess
import sys
from pathlib import Path

import requests

from consnap_agent import patched_qemu
from consnap_agent.service import conf as agent_conf
from tests.cloud import rig
from tests.functional.test_doctor import assert_says, read_findings
from tests.guest.vm import CONSNAP, ROOT

ETC = ROOT / "etc"


def installed_here(path, folder):
    """Copy a file, with this machine's paths in place of those that the manual uses."""
    text = path.read_text().replace("/opt/consnap", sys.prefix)
    (folder / path.name).write_text(text.replace("/etc/consnap", str(rig.STATE / "etc")))
    return folder / path.name


def test_systemd_accepts_the_units(folder):
    units = [installed_here(path, folder) for path in ETC.glob("systemd/*")]
    assert len(units) == 3
    # An unknown setting is only a warning.
    result = rig.run("systemd-analyze", "verify", "--recursive-errors=no", *units)
    assert "consnap" not in result.stderr


def test_the_users_and_folders_are_those_of_the_agents_defaults(folder):
    (folder / "etc").mkdir()
    (folder / "etc/group").write_text("root:x:0:\nnova:x:70:\nlibvirt:x:71:\n")
    (folder / "etc/passwd").write_text("root:x:0:0::/:\n")
    rig.run("systemd-sysusers", "--root", folder, ETC / "sysusers.d/consnap.conf")
    rig.run("systemd-tmpfiles", "--root", folder, "--create", ETC / "tmpfiles.d/consnap.conf")
    assert "libvirt:x:71:consnap\n" in (folder / "etc/group").read_text()

    users = dict(
        line.split(":")[0:3:2] for line in (folder / "etc/passwd").read_text().splitlines()
    )
    defaults = {option.name: option.default for option in agent_conf.list_opts()[0][1]}
    for name, mode in (("store_root", 0o700), ("state_dir", 0o700), ("handover_dir", 0o2750)):
        status = os.stat(f"{folder}{defaults[name]}")
        assert (status.st_uid, stat.S_IMODE(status.st_mode)) == (int(users["consnap"]), mode)
    assert status.st_gid == 70
    rig.run("visudo", "--check", "--strict", "--file", ETC / "sudoers.d/consnap")


def test_apparmor_compiles_libvirts_profiles_with_the_rules(folder):
    assert all(patched_qemu.DEFAULT_PATH in path.read_text() for path in ETC.glob("apparmor/*"))
    base, binary = shutil.copytree("/etc/apparmor.d", folder / "apparmor.d"), "/opt/a b/qemu"
    step = '. "$0" && consnap_install_apparmor "$@"'
    rig.run("bash", "-ec", step, ROOT / "devstack/lib/steps", base, binary)
    parser = ["apparmor_parser", "--skip-kernel-load", "--skip-cache", "--base", base, "-I", base]
    for profile in ("usr.sbin.libvirtd", "libvirt/TEMPLATE.qemu"):
        rig.run(*parser, base / profile)
        assert f'"{binary}"' in rig.run(*parser, "--preprocess", base / profile).stdout


def test_the_alert_rules_fire_when_they_should():
    rig.run("promtool", "check", "rules", ETC / "prometheus/consnap-alerts.yaml")
    rig.run("promtool", "test", "rules", Path(__file__).with_name("alerts.yaml"))


def test_uwsgi_serves_the_api(alice, folder, stack):
    # The cloud's own API has the same port on another address.
    url = "http://127.0.0.1:8790"
    settings, stats = installed_here(ETC / "uwsgi/consnap-api.ini", folder), folder / "stats"
    server = subprocess.Popen(["uwsgi", "--ini", settings, "--stats", stats])
    stack.callback(server.wait)
    stack.callback(server.terminate)

    # One worker can answer while the other still loads, and a stop then counts as a failed load.
    def both_workers_accept():
        assert server.poll() is None
        with socket.socket(socket.AF_UNIX) as client:
            if client.connect_ex(str(stats)):
                return False
            with client.makefile() as report:
                return [each["accepting"] for each in json.load(report)["workers"]] == [1, 1]

    rig.wait_for(both_workers_accept, "uWSGI's workers")
    assert requests.get(f"{url}/healthcheck", timeout=rig.PATIENCE).ok
    request = {"name": "through uWSGI", "interval": "1s", "retention": "all:1h"}
    policy = alice.session.post(f"{url}/v1/policies", json={"policy": request}).json()["policy"]
    assert alice.api.policies.get(policy["id"])["name"] == request["name"]
    assert alice.session.delete(f"{url}/v1/policies/{policy['id']}").status_code == 204
    server.terminate()
    assert server.wait(rig.PATIENCE) == 0


def test_the_doctor_checks_a_compute_host_as_the_agent_uses_it(admin, folder):
    def doctor(more=""):
        (folder / "more.conf").write_text(more)
        command = ["on_host", "1", "setpriv", "--reuid", "consnap", "--regid", "consnap"]
        command += ["--clear-groups", "--inh-caps", "+dac_read_search"]
        command += ["--ambient-caps", "+dac_read_search", CONSNAP, "doctor", "--agent"]
        command += ["--qemu", rig.STATE / "qemu-system-x86_64"]
        command += ["--config-file", rig.STATE / "etc/consnap-agent.conf"]
        command += ["--config-file", folder / "more.conf"]
        return read_findings(
            subprocess.run(command, capture_output=True, text=True, timeout=rig.PATIENCE)
        )

    found = doctor()
    assert_says(found["userfaultfd"], "ok", "through /dev/userfaultfd")
    assert_says(found["libvirt"], "ok", "can run that QEMU")
    assert str(rig.STATE / "stores") in found["store"] and "FAILED" not in found["store"]

    found = doctor(f"[agent]\nstore_root = {folder}\n[agent_privsep]\nhelper_command = false\n")
    assert_says(found["userfaultfd"], "FAILED", "etc/sudoers.d/consnap")
    assert_says(found["store"], "FAILED", "is not the pool that this agent had")
