import unittest
from unittest import mock

from consnap_agent.service.refusals import Conflict, Invalid, NotFound
from consnap_agent.units import MINUTE, SECOND
from nova_consnap.controller import fitness
from tests.unit.cloud_fakes import ALICE, BOB, HARDWARE, MAC, SIZES, RestoreTest, server


class RestoringTest(RestoreTest):
    def test_a_cold_restore_reboots_once_and_ends_when_nova_does(self):
        self.start()
        for _ in range(4):
            self.step("restarting")
        self.step("loading")
        self.assertEqual(self.step("done", undo_point=8)["phase"], "finishing")
        self.assertEqual(self.step("done")["status"], "running")
        self.nova.change(self.server_id, task=None)
        done = self.step("done")
        self.assertEqual((done["status"], done["undo_point_id"]), ("succeeded", 8))
        self.assertEqual(self.nova.reboots, [self.server_id])

    def test_a_server_that_was_restored_while_no_controller_looked_is_not_rebooted_again(self):
        self.start()
        self.step("restarting")
        self.step("restarting")
        self.nova.change(self.server_id, task=None)
        self.step("done", after=30 * MINUTE)
        self.assertEqual((self.step("done")["status"], len(self.nova.reboots)), ("succeeded", 1))

    def test_a_reboot_that_nova_has_lost_is_asked_for_again_and_then_given_up(self):
        self.start()
        states = [self.step("restarting", after=40 * SECOND) for _ in range(20)]
        self.assertEqual(len(self.nova.reboots), 2)
        self.assertIn("waiting for Nova", states[-1]["reason"])
        self.assertEqual(self.agents.casts[-1][0], "work.cancel_restore")

    def test_a_long_load_is_waited_for_and_a_silent_agent_is_not(self):
        self.start()
        for _ in range(5):
            self.assertEqual(self.step("loading", after=8 * MINUTE)["status"], "running")
        self.agents.is_cut_off = True
        self.assertEqual(self.step("loading", after=8 * MINUTE)["status"], "running")
        self.assertIn("the compute node", self.step("loading", after=8 * MINUTE)["reason"])
        self.agents.is_cut_off = False
        self.report()
        self.start()

    def test_an_agent_that_keeps_failing_does_not_hold_the_server_for_ever(self):
        self.start()
        with mock.patch.object(self.agents, "call", side_effect=KeyError):
            self.assertRaises(KeyError, self.step, "checking", after=8 * MINUTE)
            self.assertIn("keeps failing", self.step("checking", after=8 * MINUTE)["reason"])

    def test_a_restore_has_its_servers_name_and_is_its_projects_alone(self):
        self.protect()
        self.start()
        self.assertEqual(self.restore["name"], "web")
        own = {"protection_id": self.protection["id"], "server_id": self.server_id}
        self.assertEqual(self.restores.index(ALICE, "", 9, False, **own), [self.restore])
        self.assertEqual(self.restores.index(BOB, "", 9, False, **own), [])
        self.assertRaises(NotFound, self.restores.show, BOB, self.restore["id"])

    def test_one_at_a_time_and_no_deletion_meanwhile(self):
        self.start()
        self.assertRaisesRegex(Conflict, "another restore", self.start)
        self.assertRaises(Conflict, self.protections.delete, ALICE, self.protection["id"])
        self.assertRaisesRegex(
            Conflict, "nothing to undo", self.restores.undo, ALICE, self.restore["id"]
        )

    def test_a_server_that_is_locked_moved_or_deleted_meanwhile_is_not_rebooted(self):
        for change in ({"locked": True}, {"host": "b"}, {"status": "SUSPENDED"}):
            before = self.nova.servers[self.server_id]
            self.start()
            self.step("restarting")
            self.nova.change(self.server_id, **change)
            self.assertEqual(self.step("restarting")["status"], "failed")
            self.nova.servers[self.server_id] = before
        self.start()
        self.step("restarting")
        del self.nova.servers[self.server_id]
        self.assertEqual(self.step("restarting")["reason"], "the server was deleted")
        self.assertEqual(self.nova.reboots, [])

    def test_a_failed_new_server_is_deleted_and_the_old_one_never_is(self):
        self.start({"name": "copy"})
        self.assertEqual(self.step("failed", reason="damaged")["reason"], "damaged")
        self.start()
        self.step("failed", reason="damaged")
        self.assertEqual(list(self.nova.servers), [self.server_id])


class FitnessTest(unittest.TestCase):
    def test_what_is_refused_in_place(self):
        with_volume = HARDWARE | {"disks": {"vda": "disk", "vdb": "1111"}}
        for then, changes, macs, cause in (
            (HARDWARE, {"task": "migrating"}, [MAC], "busy"),
            (HARDWARE, {"status": "RESCUE"}, [MAC], "unrescue"),
            (HARDWARE, {"sizes": SIZES | {"vcpus": 2}}, [MAC], "vcpus 2 for 1"),
            (HARDWARE, {}, [], f"{MAC} has been detached"),
            (HARDWARE, {"volumes": {"1111"}}, [MAC], "volume 1111 has been attached"),
            (with_volume, {"volumes": {"2222"}}, [MAC], "volume 1111 has been detached"),
            (HARDWARE | {"bound_to_host": ["tpm"]}, {"status": "SHUTOFF"}, [MAC], "tpm"),
        ):
            with self.subTest(cause), self.assertRaisesRegex(Conflict, cause):
                fitness.check_in_place(then, server(**changes), macs)
        fitness.check_in_place(with_volume, server(volumes={"1111"}), [MAC])

    def test_what_is_refused_as_a_new_server(self):
        details = {"networks": {MAC: "net"}, "security_groups": ["web"]}
        request = fitness.new_server(HARDWARE, details, {"name": "n"})
        self.assertEqual(request["networks"], [{"uuid": "net"}])
        self.assertNotIn("security_groups", request)
        with self.assertRaisesRegex(Conflict, "volumes"):
            fitness.new_server(HARDWARE | {"disks": {"vda": "1111"}}, details, {"name": "n"})
        with self.assertRaisesRegex(Invalid, "1 ports"):
            fitness.new_server(HARDWARE, details, {"name": "n", "networks": []})
        with self.assertRaisesRegex(Conflict, "rescued"):
            fitness.check_point(HARDWARE | {"disks": {"vda": "disk.rescue", "vdb": "disk"}})
