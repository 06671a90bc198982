"""A new server's volumes and its host, against fakes of Cinder and Nova."""

import dataclasses
from unittest import mock

from consnap_agent.service.refusals import Conflict, Forbidden, Invalid, Unavailable
from consnap_agent.service.transfer import channel
from consnap_agent.units import GIB, MINUTE, SECOND
from tests.unit.cloud_fakes import ALICE, HARDWARE, RestoreTest

WISHES = {"name": "copy", "makes_volumes": True, "volume_type": "fast"}
VOLUME = {"bus": "virtio", "size": GIB, "read_only": False}


class NewVolumesTest(RestoreTest):
    def setUp(self):
        super().setUp()
        self.volumes = self.nova.cinder.by_id
        self.point = self.agents.answers["stores.find"]
        self.point["hardware"] = HARDWARE | {
            "disks": {"vda": "disk", "vdb": "1111", "vdc": "2222"},
            "volumes": [VOLUME | {"id": "1111"}, VOLUME | {"id": "2222"}],
        }

    def settle(self):
        for _ in range(4):
            self.step("failed", after=MINUTE, reason="damaged")

    def test_the_agent_learns_which_volume_stands_for_which(self):
        self.start(WISHES)
        orders, answer = [], self.agents.call
        self.agents.call = lambda *call, **to: orders.append(call[2]) or answer(*call, **to)
        self.step("done")
        self.assertEqual(
            orders[0]["order"]["volumes"], dict(zip(("1111", "2222"), self.volumes, strict=True))
        )
        self.nova.change(self.restore["server_id"], status="ACTIVE", task=None)
        self.settle()
        self.assertEqual(len(self.volumes), 2)

    def test_a_failure_deletes_them_even_if_the_protection_is_deleted_at_once(self):
        self.start(WISHES)
        self.step("failed", reason="damaged")
        self.protections.delete(ALICE, self.protection["id"])
        self.settle()
        self.assertEqual((self.volumes, list(self.nova.servers)), ({}, [self.server_id]))

    def test_one_that_its_owner_has_put_to_use_stays(self):
        self.start(WISHES)
        self.step("failed", reason="damaged")
        used = next(iter(self.volumes))
        self.volumes[used] = dataclasses.replace(self.volumes[used], status="in-use")
        self.settle()
        self.volumes[used] = dataclasses.replace(self.volumes[used], status="available")
        self.settle()
        self.assertEqual(list(self.volumes), [used])

    def test_a_quota_that_ends_after_the_first_leaves_none(self):
        self.nova.cinder.limit = 1
        self.assertRaises(Forbidden, self.start, WISHES)
        (self.restore,) = self.restores.index(ALICE, "", 9, False)
        self.assertEqual((self.restore["status"], len(self.volumes)), ("failed", 1))
        self.settle()
        self.assertEqual(self.volumes, {})

    def test_what_is_refused_before_any_is_made(self):
        self.assertRaisesRegex(Conflict, "not known", self.start, WISHES | {"volume_type": None})
        self.assertRaisesRegex(Invalid, "not exist", self.start, WISHES | {"volume_type": "slow"})
        self.point["hardware"]["volumes"][0]["read_only"] = True
        self.assertRaisesRegex(Conflict, "read-only volume", self.start, WISHES)
        # As from an agent of the release before
        del self.point["hardware"]["volumes"]
        self.assertRaisesRegex(Conflict, "does not tell", self.start, WISHES)
        self.assertEqual(self.volumes, {})


class PlacementTest(RestoreTest):
    def test_the_scheduler_chooses_if_every_host_holds_the_point(self):
        self.report("b")
        self.nova.hosts = {"a", "b"}
        self.start({"name": "copy"})
        self.assertNotIn("host", self.nova.requests[-1])
        self.assertEqual(self.step("loading")["phase"], "queued")
        self.nova.change(self.restore["server_id"], host="b")
        self.step("loading")
        self.assertEqual(self.step("loading")["phase"], "loading")
        self.step("failed")
        self.assertEqual(self.agents.casts[-1][:2], ("work.cancel_restore", "b"))

    def test_otherwise_it_is_given_one_that_takes_servers(self):
        self.report("disabled")
        for _ in range(10):
            self.start({"name": "copy"})
        self.assertEqual({request["host"] for request in self.nova.requests}, {"a"})
        self.nova.full_hosts = {"a"}
        self.assertRaisesRegex(Conflict, "has room", self.start, {"name": "copy"})
        self.nova.hosts.remove("a")
        self.assertRaisesRegex(Conflict, "takes new servers", self.start, {"name": "copy"})

    def test_a_host_that_can_fetch_the_point_counts_too(self):
        for host, pool in (("a", "pool"), ("b", "another")):
            self.report(host, pool, abilities={"transfer": True})
        self.nova.hosts.add("b")
        self.start({"name": "copy"})
        self.nova.full_hosts = {"a"}
        self.start({"name": "copy"})
        self.nova.hosts = {"a", "b"}
        self.start({"name": "copy"})
        self.assertEqual([request.get("host") for request in self.nova.requests], ["a", "b", None])


class DiskRestoreTest(RestoreTest):
    def setUp(self):
        super().setUp()
        self.report(abilities={"transfer": True})
        self.agents.answers["stores.find"]["hardware"] = HARDWARE | {"disk_sizes": {"vda": GIB}}
        self.agents.answers["work.lend"] = {"token": "secret"}
        self.fetch = self.enterContext(mock.patch.object(channel, "fetch"))

    def start(self):
        wishes = {"name": "disk", "disk": "vda"}
        self.restore = self.restores.create(ALICE, self.protection["id"], 7, None, None, wishes)

    def end(self, *uploads):
        self.fetch.side_effect = uploads
        self.start()
        for _ in range(8):
            self.report(abilities={"transfer": True})
            found = self.step("unused", after=10 * SECOND)
        self.assertEqual(self.nova.glance.images, {})
        self.nova.keystone.revoke.assert_called_once_with("trust")
        return found

    def test_an_upload_that_breaks_off_is_begun_again(self):
        done = self.end(Unavailable("it broke off"), [b"image"])
        self.assertEqual((done["status"], done["reason"]), ("succeeded", ""))
        self.assertEqual([done["volume_id"]], list(self.nova.cinder.by_id))

    def test_but_not_for_ever(self):
        failed = self.end(*[Unavailable("it broke off")] * 3)
        self.assertEqual((failed["status"], failed["reason"]), ("failed", "it broke off"))

    def test_damage_ends_it_at_once(self):
        self.assertEqual(self.end(Conflict("it is damaged"))["reason"], "it is damaged")
        self.assertEqual(self.nova.cinder.by_id, {})

    def test_a_project_has_only_a_few_under_way(self):
        for _ in range(4):
            self.start()
        self.assertRaisesRegex(Forbidden, "4 disks of the project", self.start)
        self.nova.keystone.revoke.assert_called_once_with("trust")
