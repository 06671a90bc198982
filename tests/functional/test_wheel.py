"""The wheel, in environments of its own that know nothing of this checkout."""

import configparser
import email
import json
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from tests.functional import rig
from tests.functional.test_doctor import assert_says, read_findings
from tests.guest.vm import ROOT, Disk, patched_qemu

UV = Path(sys.executable).with_name("uv")
PACKAGES, SHARED = ("consnap_agent", "nova_consnap"), ("etc", "kvm_patches")
# Nova 2025.1 and its client, and that release's upper constraints on what ConSnap shares with them
OLDEST = (
    *("nova==31.3.1", "python-openstackclient==7.5.0", "cliff==4.9.1", "keystoneauth1==5.10.0"),
    *("numpy==2.2.3", "osc-lib==3.2.0", "oslo.config==9.7.2", "stevedore==5.4.1"),
    # Nova's own libraries, whose later versions do not work with those
    *("castellan==5.2.1", "openstacksdk==4.4.0", "os-brick==6.11.1", "os-vif==4.1.0"),
    *("oslo.cache==3.10.2", "oslo.concurrency==7.1.0", "oslo.db==17.2.1", "oslo.log==7.1.0"),
    *("oslo.messaging==16.1.2", "oslo.middleware==6.3.1", "oslo.policy==4.5.1"),
    *("oslo.privsep==3.6.0", "oslo.service==4.1.2", "oslo.utils==8.2.0"),
)
# The first run downloads Nova and Horizon.
pytestmark = pytest.mark.timeout(900)


def run(*command, status=0, **variables):
    inherited = {name: value for name, value in os.environ.items() if "PYTHON" not in name}
    result = subprocess.run(
        command, capture_output=True, text=True, cwd="/", env=inherited | variables
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result


def sources(*folders):
    paths = (path for top in folders for path in (ROOT / top).rglob("*"))
    return [
        str(p.relative_to(ROOT)) for p in paths if p.is_file() and p.suffix not in (".pyc", ".so")
    ]


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    path = tmp_path_factory.mktemp("wheel")
    yield path
    shutil.rmtree(path)


def build(place, **variables):
    """By way of an sdist, and without git, which would make up for gaps in MANIFEST.in."""
    at_the_top = [path.name for path in ROOT.glob("[!.]*") if path.is_file()]
    for name in at_the_top + sources(*PACKAGES, *SHARED):
        (place / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, place / "source" / name)
    run(
        UV,
        "build",
        "--quiet",
        "--python",
        sys.executable,
        "--out-dir",
        place,
        place / "source",
        PBR_VERSION="1.0.0",
        **variables,
    )
    shutil.rmtree(place / "source")
    (built,) = place.glob("consnap-1.0.0-*.whl")
    return built


@pytest.fixture(scope="module")
def wheel(place):
    return build(place)


def environment(path, *arguments):
    run(UV, "venv", "--python", sys.executable, path)
    pins = ROOT / "tools/cloud/requirements.txt"
    run(UV, "pip", "install", "--python", path, "--constraint", pins, *arguments)
    return path / "bin"


@pytest.fixture(scope="module")
def tenant(place, wheel):
    """Nothing may be compiled. The name has a space, as a user's folder may."""
    path = place / "a tenant"
    return environment(path, "--only-binary", ":all:", wheel, "python-openstackclient")


@pytest.fixture(scope="module")
def openstack(place, wheel):
    return environment(place / "openstack", wheel, "horizon", "nova", "libvirt-python")


@pytest.fixture(scope="module")
def oldest(place, wheel):
    path = place / "oldest"
    run(UV, "venv", "--python", sys.executable, path)
    run(UV, "pip", "install", "--python", path, wheel, "libvirt-python", *OLDEST)
    return path / "bin"


def test_it_holds_every_source_file_and_both_licences(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
        metadata = email.message_from_bytes(archive.read("consnap-1.0.0.dist-info/METADATA"))
    wanted = sources(*PACKAGES)
    wanted.append(f"consnap_agent/datapath/_library{sysconfig.get_config_var('EXT_SUFFIX')}")
    wanted += [f"consnap-1.0.0.data/data/share/consnap/{n}" for n in sources(*SHARED)]
    assert {name for name in names if ".dist-info/" not in name} == set(wanted)
    assert metadata["License-Expression"] == "Apache-2.0 AND GPL-2.0-or-later"
    for licence in ("LICENSE", "kvm_patches/COPYING"):
        assert f"consnap-1.0.0.dist-info/licenses/{licence}" in names


def test_a_tenant_gets_the_commands_and_nothing_of_the_servers(tenant):
    installed = run(UV, "pip", "freeze", "--python", tenant / "python").stdout.lower()
    assert [n for n in ("libvirt", "django", "sqlalchemy", "messaging") if n in installed] == []

    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    commands = setup["entry_points"]["openstack.consnap.v1"].split()[::3]
    # The listing imports each command, for its description.
    listing = run(tenant / "openstack", "help", "consnap").stdout
    assert [name for name in commands if name.replace("_", " ") not in listing] == []
    assert "--at" in run(tenant / "openstack", "consnap", "restore", "create", "--help").stdout


def test_a_program_whose_extra_is_missing_says_so(tenant):
    for program, remedy in (
        ("consnap-agent", "the extra [agent]"),
        ("consnap-api", "the extra [controller]"),
        ("consnap-install-driver", "install ConSnap into Nova's"),
    ):
        (line,) = run(tenant / program, status=1).stderr.splitlines()
        assert remedy in line
    found = read_findings(run(tenant / "consnap", "doctor", status=1))
    assert_says(found["libvirt"], "FAILED", "the extra [libvirt]")
    assert_says(found["data-path"], "ok", "native")


def test_without_a_compiler_it_installs_and_runs_the_python_path(folder, busy_vm, store):
    programs = environment(folder / "venv", build(folder, CC="/nowhere/cc"))
    found = read_findings(run(programs / "consnap", "doctor", status=1))
    assert_says(found["data-path"], "warning", "install a C compiler")
    with rig.Session(busy_vm, store) as session:
        session.point(3)
    run(
        programs / "consnap", "protect", "--qmp", busy_vm.qmp_path, "--store", store, "--count", "3"
    )
    assert "all 6 points are intact" in run(programs / "consnap", "verify", "--store", store).stdout
    busy_vm.kill()
    with rig.restored(busy_vm, store) as copy:
        copy.check()


def test_it_builds_qemu_and_then_protects_and_restores_a_vm(tenant, folder, new_vm, store):
    def consnap(*arguments):
        return run(tenant / "consnap", *arguments).stdout.strip()

    # The cache goes by a hash of the sources, so this path shows that the wheel has them all.
    assert consnap("build-qemu") == patched_qemu()
    qemu = consnap("build-qemu", "--install", folder / "new folder/qemu")
    consnap("doctor", "--qemu", qemu, "--store", store, "--no-libvirt")

    vm = new_vm(qemu=qemu, disks=[Disk.create(folder, "disk0")]).boot()
    vm.run("echo precious | tee /tmp/file | dd of=/dev/vda conv=fsync")
    read = "cat /tmp/file && dd if=/dev/vda bs=4K count=1 iflag=direct 2>/dev/null | head -n 1"
    consnap("protect", "--qmp", vm.qmp_path, "--store", store, "--count", "2")
    vm.run("rm /tmp/file && workload zero /dev/vda 0 4096")
    consnap("rewind", "--qmp", vm.qmp_path, "--store", store, "2")
    assert vm.run(read).split() == ["precious"] * 2

    consnap("export", "--store", store, "2", folder / "export")
    with vm.restored(folder / "export", folder / "copy") as copy:
        copy.load(folder / "export/state.migration").qmp("cont")
        assert copy.run(read).split() == ["precious"] * 2


def test_the_build_names_the_packages_that_it_lacks(tenant, folder):
    result = run(tenant / "consnap", "build-qemu", status=1, DPKG_ADMINDIR=str(folder))
    (line,) = result.stderr.splitlines()
    assert "apt-get install" in line and " ninja-build " in line


def test_the_build_refuses_a_place_that_it_cannot_install_to(folder):
    assert "is a folder" in rig.refusal("build-qemu", "--install", folder)
    (folder / "file").touch()
    assert "give another path" in rig.refusal("build-qemu", "--install", folder / "file/qemu")


def test_the_commands_run_on_the_oldest_libraries(oldest, busy_vm, store):
    run(oldest / "consnap", "protect", "--qmp", busy_vm.qmp_path, "--store", store, "--count", "2")
    listing = run(oldest / "consnap", "points", "--store", store, "-f", "json").stdout
    assert json.loads(listing) == rig.points(store)
    assert "--at" in run(oldest / "openstack", "consnap", "restore", "create", "--help").stdout


@pytest.mark.parametrize("nova", ["openstack", "oldest"])
def test_nova_loads_the_driver_and_each_wrapped_operation_waits_for_its_server(request, nova):
    openstack = request.getfixturevalue(nova)
    program = """if True:
        import inspect
        from unittest import mock
        from nova import config, objects
        objects.register_all()
        config.parse_args(["nova"], default_config_files=[], configure_db=False, init_rpc=False)
        from nova.virt import driver, fake
        loaded = driver.load_compute_driver(fake.FakeVirtAPI(), "consnap.Driver")
        print(inspect.getfile(type(loaded)))

        def taken(folder, server_id, patience):
            raise TimeoutError(server_id)

        for name, operation in vars(type(loaded)).items():
            if hasattr(operation, "__wrapped__"):
                arguments = [mock.Mock(uuid=n) for n in inspect.signature(operation).parameters]
                try:
                    with mock.patch("consnap_agent.turns.taken", taken):
                        operation(*arguments)
                except TimeoutError as waited_for:
                    print(f"{name}:{waited_for}")
    """
    run(openstack / "consnap-install-driver")
    path, *waits = run(openstack / "python", "-c", program).stdout.splitlines()
    loaded = Path(path)
    assert loaded.is_relative_to(openstack.parent) and loaded.match("nova_consnap/virt/driver.py")
    assert len(waits) == 15 and all(wait.endswith(":instance") for wait in waits), waits


def test_horizon_loads_the_panels_with_their_templates_and_static_files(openstack, folder):
    (packages,) = openstack.parent.glob("lib/python*/site-packages")
    ours, local = packages / "nova_consnap/dashboard", packages / "openstack_dashboard/local"
    for name in ("enabled", "local_settings.d"):
        for path in (ours / name).glob("_[!_]*.py"):
            shutil.copy(path, local / name)
    (local / "local_settings.py").write_text(
        f"SECRET_KEY = 'secret'\nSTATIC_ROOT = {str(folder)!r}\nCOMPRESS_OFFLINE = True\n"
        "AVAILABLE_THEMES = [('default', 'Default', 'themes/default')]\n"
    )
    program = """if True:
        import sys, django
        django.setup()
        from django import urls
        from django.core import management
        from django.template import loader
        management.call_command("collectstatic", interactive=False, verbosity=0)
        management.call_command("compress", force=True, verbosity=0)
        for dashboard in ("project", "admin"):
            print(urls.reverse(f"horizon:{dashboard}:consnap:index"))
        for name in sys.argv[1:]:
            print(loader.get_template(name).origin)
    """
    templates = sorted((ours / "templates").rglob("*.html"))
    assert templates
    names = [path.relative_to(ours / "templates") for path in templates]
    settings = {"DJANGO_SETTINGS_MODULE": "openstack_dashboard.settings"}
    lines = run(openstack / "python", "-c", program, *names, **settings).stdout.splitlines()
    assert lines == ["/project/consnap/", "/admin/consnap/", *map(str, templates)]

    assert set(os.listdir(folder / "consnap")) == set(os.listdir(ours / "static/consnap"))
    for kind in ("css", "js"):
        bundles = (folder / "dashboard" / kind).glob("output.*")
        assert any(b"consnap" in path.read_bytes() for path in bundles), kind
