"""A new server's volumes and its host, against fakes of Cinder and Nova."""

import dataclasses

from consnap_agent.service.refusals import Conflict, Forbidden, Invalid
from consnap_agent.units import GIB, MINUTE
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
        self.nova.hosts.remove("a")
        self.assertRaisesRegex(Conflict, "takes new servers", self.start, {"name": "copy"})
