"""A point's files through the API, the `openstack` command and Horizon."""

import contextlib
import hashlib
import io
import os
import tarfile
from pathlib import Path

import pytest
import requests
from playwright.sync_api import expect

from nova_consnap.osc.client import once_open
from tests.cloud import browser, rig
from tests.cloud.test_dashboard import ANGULAR, shown
from tests.cloud.test_operations import notifications

HTML = "<img src=x onerror=alert(1)>&amp;"
# As Horizon shows it
DEFUSED = "{% 6*7 %}"
ODD = r"bad\xff файл"


@pytest.fixture(scope="module")
def one(alice, module_tenancy):
    server = module_tenancy.server().wait()
    with server.shell() as guest:
        guest.run("mke2fs /dev/vda 65536 && mount -t ext4 /dev/vda /mnt && mkdir '/mnt/my docs'")
        for name in (HTML, ANGULAR, ODD):
            guest.run(f"""echo text >"/mnt/my docs/$(printf '{name}')" """)
        guest.run("ln -s ../../.. '/mnt/my docs/up' && workload noise 12 >/mnt/large")
        digest = guest.run("md5sum </mnt/large && umount /mnt").split()[0]
    protection = alice.api.protections.create(
        server_id=server.id, policy_id=module_tenancy.policy(interval="10s")["id"]
    )
    module_tenancy.stack.callback(module_tenancy.forget, protection)
    return protection, alice.point_now(protection, name="files"), digest


def test_the_command_lists_and_saves(alice, one, tmp_path):
    protection, point, digest = one
    which = protection["id"], "--point", "files"
    rows = alice.json("consnap", "file", "list", *which, "my docs")
    assert [row["Name"] for row in rows] == [HTML, ODD, "up", ANGULAR]

    alice.openstack("consnap", "file", "save", *which, "/my docs", "/large", "--output", tmp_path)
    assert hashlib.md5((tmp_path / "large").read_bytes()).hexdigest() == digest
    assert (tmp_path / os.fsdecode(b"my docs/bad\xff " + "файл".encode())).read_text() == "text\n"
    assert os.readlink(tmp_path / "my docs/up") == "../../.."

    at = protection["id"], "--at", point["taken_at"]
    missing = alice.openstack("consnap", "file", "list", *at, "/none", status=1).stderr
    assert f"that is point {point['id']}" in missing and "have no '/none'" in missing


def test_a_download_needs_a_member_is_told_and_frees_its_port(alice, bob, one):
    protection, point, _ = one
    files = alice.api.files(protection["id"], point["id"])
    first = once_open(lambda: files.page("/my docs", limit=3))
    assert files.page("/my docs", marker=first["files"][-1]["name"])["files"][0]["name"] == ANGULAR

    for user, status in ((rig.User("alice-reader"), 403), (bob, 404)):
        theirs = user.api.files(protection["id"], point["id"])
        for ask in (theirs.page, theirs.download):
            rig.refusal(status, ask, "/large")
    assert "no point" in rig.refusal(404, alice.api.files(protection["id"], 999999).page, "/")
    assert "path: " in rig.refusal(400, files.page, r"/\x00")
    address = f"{alice.url}/v1/protections/{protection['id']}/points/{point['id']}/files"
    older = requests.get(address, headers={"X-Auth-Token": alice.session.get_token()}, timeout=30)
    assert older.status_code == 404 and "new in version 1.2" in older.text

    notifications()
    # More than a host has ports for, and some of them given up
    for _ in range(9):
        files.download("/large").close()
    with files.download(f"/my docs/{HTML}") as reply:
        assert (reply.content, reply.headers["Content-Length"]) == (b"text\n", "5")
        assert "<" not in reply.headers["Content-Disposition"]
    told = rig.wait_for(
        lambda: [
            n for n in notifications() if HTML in n["payload"].get("file", {}).get("path", "")
        ],
        "the notification",
    )
    assert told[0]["event_type"] == "consnap.file.download"
    assert told[0]["payload"]["origin"]["user_id"] == alice.session.get_user_id()


def test_horizon_browses_and_downloads(alice, one):
    protection, point, digest = one
    with browser.chromium() as chromium, browser.Visitor(chromium, "alice") as member:
        page = member.page

        def download(link):
            with page.expect_download() as started:
                link.click()
            return started.value.suggested_filename, started.value.path().read_bytes()

        member.open_timeline(protection)
        member.type_time(shown(point))
        expect(member.part("facts")).to_contain_text("files")
        member.link("Browse Files").click()
        name, data = download(member.link("Download", page.locator("tr", has_text="large")))
        assert (name, hashlib.md5(data).hexdigest()) == ("large", digest)

        member.link("my docs").click()
        expect(page.locator("td bdi")).to_have_text([HTML, ODD, "up", "../../..", DEFUSED])
        member.photograph("files")
        for name in (ODD, DEFUSED):
            row = page.locator("tr", has_text=name)
            assert download(member.link("Download", row))[1] == b"text\n"
        name, data = download(member.link("Download This Folder"))
        with tarfile.open(fileobj=io.BytesIO(data)) as archive:
            assert name == "my docs.tar" and f"my docs/{HTML}" in archive.getnames()

        page.get_by_label("Path").fill(f"/{ANGULAR}")
        member.button("Go").click()
        expect(page.get_by_role("alert")).to_contain_text(f"have no '/{DEFUSED}'")
        member.link("Back to the Timeline").click()
        expect(member.part("facts")).to_contain_text("files")

        with browser.Visitor(chromium, "alice-reader") as reader:
            reader.open_timeline(protection)
            reader.type_time(shown(point))
            expect(reader.part("facts")).to_contain_text("files")
            expect(reader.link("Browse Files")).to_have_count(0)


def test_a_project_has_only_so_many_appliances(alice, one):
    protection, _, _ = one
    first, second = (
        alice.api.files(protection["id"], alice.point_now(protection, pinned=True)["id"])
        for _ in range(2)
    )
    with rig.agents_set(dict.fromkeys(rig.HOSTS, "[files]\nproject_appliances = 1")):
        assert first.page("/") is None
        assert "the project has 1 points" in rig.refusal(409, second.page, "/")
        assert once_open(lambda: first.page("/"))["files"]
        # Once it is idle, it gives way.
        assert once_open(lambda: second.page("/"))["files"]


def test_hosts_without_libguestfs_say_so(alice, one):
    protection, point, _ = one
    library = next(Path("/usr/lib/x86_64-linux-gnu").glob("libguestfs.so.0.*"))
    with contextlib.ExitStack() as restarted, contextlib.ExitStack() as hidden:
        for number in "12":
            rig.run("on_host", number, "mount", "--bind", "/dev/null", library)
            hidden.callback(rig.run, "on_host", number, "umount", library)
        restarted.enter_context(rig.agents_set(dict.fromkeys(rig.HOSTS, "")))
        words = "consnap", "file", "list", protection["id"], "--point", point["id"], "/"
        (line,) = alice.openstack(*words, status=1).stderr.splitlines()
        assert "no compute node that holds the point has libguestfs" in line
