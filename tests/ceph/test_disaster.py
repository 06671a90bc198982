"""The runbook in docs/disaster.md: only the target, and what was kept of the keys, are left."""

import contextlib
import shutil

from tests.ceph import barbican, buckets, volumes
from tests.ceph.volumes import Volume
from tests.cloud import rig
from tests.cloud.test_copies import copied_point


@contextlib.contextmanager
def losing_the_site(server):
    """The database, the pools, all that the agents hold, and the server."""
    with rig.without_the_database(), rig.stopped(*rig.AGENTS):
        yield
        server.delete()
        rig.wait_for(lambda: not server.exists(), "the server's end")
        for pattern in ("stores/*", "compute?/consnap/*.json", "compute?/run/consnap/keys/*"):
            for path in rig.STATE.glob(pattern):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def adopt(target, *options, status=0):
    return rig.manage("consnap-manage", "copy", "adopt", target, *options, status=status)


def test_a_locked_copy_comes_back_after_an_attack_and_the_loss_of_the_site(alice, tenancy):
    data = Volume.create(alice)
    one = tenancy.protected(volumes.server_on_a_volume(tenancy, data), copy_target="locked")
    volumes.write(one.server, "vdb", "kept")
    good = copied_point(alice, one.protection, name="good")
    assert alice.api.protections.get(one.protection["id"])["copy"]["locked_until"]
    with losing_the_site(one.server):
        before = buckets.a_time_between_uploads()
        buckets.wreck(f"s3://locked/cloud/{one.protection['id']}")
    data.delete()
    assert not list(alice.api.protections.list())

    assert "adopted 0 protections" in adopt("locked", "--before", "1d ago", status=1).stdout
    for count in (1, 0):
        assert f"adopted {count} protections" in adopt("locked", "--before", before).stdout
    command = ["consnap", "restore", "create", one.protection["id"], "--point", "good"]
    done = alice.json(*command, "--new-server", "again", "--wait")
    assert (done["point_id"], done["from_copy"]) == (good["id"], True)
    again = tenancy.adopt(done["server_id"]).wait()
    again.assert_at_work(one.pids)
    assert volumes.read(again, "vdb") == "kept"


def test_another_project_gets_it_from_swift_with_exported_keys(alice, bob, tenancy, tmp_path):
    one = tenancy.protected(copy_target="swift")
    good = copied_point(alice, one.protection, pinned=True)
    rig.manage("consnap-manage", "key", "export", tmp_path)
    (secret_id,) = barbican.secret_ids(one.protection)
    with losing_the_site(one.server):
        barbican.destroy(secret_id)

    assert "--keys" in adopt("swift", status=1).stderr
    lost = ["--keys", tmp_path, "--project", f"{alice.project_id}={'0' * 32}"]
    assert "there is no project" in adopt("swift", *lost, status=1).stderr
    adopt("swift", "--keys", tmp_path, "--project", f"{alice.project_id}={bob.project_id}")
    tenancy.stack.callback(bob.api.protections.delete, one.protection["id"])
    rig.refusal(404, alice.api.protections.get, one.protection["id"])

    new_server = {"name": "again", "networks": [{"uuid": bob.network}]}
    again = rig.Server(bob, bob.restore(one.protection, good, new_server=new_server)["server_id"])
    tenancy.stack.callback(again.delete)
    again.wait().assert_at_work(one.pids)
