"""What the controller makes of a restore whose agent is lost, and of Nova's odd answers."""

import unittest
from unittest import mock

from consnap_agent.service.refusals import Conflict, NotFound, Unavailable
from consnap_agent.units import MINUTE
from nova_consnap.controller import following
from nova_consnap.controller.nova import Nova
from tests.unit.cloud_fakes import ALICE, RestoreTest

SAFETY = {"id": 8, "kind": "safety", "name": "", "parent": 5}
WHOLE = {"id": "s", "name": "n", "tenant_id": "p", "status": "ACTIVE", "locked": False}
WHOLE |= {"OS-EXT-SRV-ATTR:host": "a", "OS-EXT-STS:task_state": None, "flavor": {}}
WHOLE |= {"os-extended-volumes:volumes_attached": []}


class OutcomesTest(RestoreTest):
    def lose_the_agent(self):
        self.start()
        self.step("loading", disks="mixed")
        self.agents.is_cut_off = True
        return self.step("loading", after=20 * MINUTE)

    def test_a_failed_restore_says_what_the_disks_hold_and_can_be_undone(self):
        self.start()
        failed = self.step("failed", reason="it broke", disks="mixed", undo_point=8)
        self.assertEqual((failed["disks"], failed["undo_point_id"]), ("mixed", 8))
        self.assertRegex(failed["reason"], "^it broke. .* until you undo this or restore again$")
        self.nova.change(self.server_id, status="ERROR")
        self.assertEqual(self.restores.undo(ALICE, failed["id"])["undoes"], failed["id"])

    def test_one_that_changed_nothing_has_nothing_to_undo(self):
        self.start()
        failed = self.step("failed", reason="damaged", disks="unchanged")
        self.assertRaisesRegex(Conflict, "changed nothing", self.restores.undo, ALICE, failed["id"])

    def test_one_that_was_given_up_and_finished_after_all_has_succeeded(self):
        failed = self.lose_the_agent()
        self.assertEqual((failed["status"], failed["disks"]), ("failed", "mixed"))
        self.agents.is_cut_off = False
        done = self.step("done", after=MINUTE, undo_point=8)
        told = [done[name] for name in ("status", "disks", "reason", "undo_point_id")]
        self.assertEqual(told, ["succeeded", "restored", "", 8])
        self.assertEqual(self.nova.reboots, [])

    def test_a_late_word_on_a_restore_that_another_has_followed_is_not_asked_for(self):
        failed = self.lose_the_agent()
        self.agents.is_cut_off = False
        self.report()
        self.start()
        self.step("done", after=MINUTE)
        self.assertEqual(self.restores.show(ALICE, failed["id"]), failed)

    def test_an_evacuated_server_is_let_go_at_once_with_the_undo_that_the_store_has(self):
        self.report("b")
        self.start()
        self.step("rewinding", disks="unchanged")
        self.nova.change(self.server_id, host="b")

        def call(context, method, args, **to):
            if method != "stores.page":
                raise Unavailable("the compute node does not answer")
            return [SAFETY] if args["only_pinned"] else []

        with mock.patch.object(self.agents, "call", call):
            failed = self.step("rewinding")
        told = [failed[name] for name in ("status", "disks", "undo_point_id")]
        self.assertEqual(told, ["failed", "mixed", 8])

    def test_a_server_that_moves_or_hangs_in_nova_after_its_restore_does_not_fail_it(self):
        for change in ({"task": "rebooting_hard"}, {"task": None, "host": "b"}):
            self.nova.change(self.server_id, task=None)
            self.report()
            self.start()
            self.step("restarting")
            self.nova.change(self.server_id, **change)
            self.step("done")
            self.assertEqual(self.step("done", after=20 * MINUTE)["status"], "succeeded")

    def test_a_host_without_the_driver_refuses_at_once(self):
        self.report(abilities={"driver": False})
        for new_server in (None, {"name": "copy"}):
            self.assertRaisesRegex(Conflict, "ConSnap's driver", self.start, new_server)
        self.assertEqual((self.nova.reboots, self.nova.requests), ([], []))

    def test_a_protection_goes_on_if_nova_was_wrong_about_a_deletion(self):
        for strangers in ([], [self.server_id]):
            server = self.nova.servers.pop(self.server_id)
            self.report(doubtful=[self.server_id])
            for _ in range(1 + len(strangers)):
                following.follow_the_doubtful(self.cloud)
                self.now += MINUTE
            self.assertEqual(self.agents.assigned["a"], [])
            self.nova.servers[self.server_id] = server
            self.report(strangers=strangers)
            following.follow_the_doubtful(self.cloud)
            self.assertEqual(len(self.agents.assigned["a"]), 1)


class NovaTest(unittest.TestCase):
    def look_up(self, *answers):
        with mock.patch.object(Nova, "_call", side_effect=answers):
            return Nova(None).server("s")

    def test_a_down_cell_is_an_outage_and_no_deletion(self):
        partial = {"id": "s", "status": "UNKNOWN", "tenant_id": "p"}
        self.assertRaisesRegex(Unavailable, "cell", self.look_up, {"server": partial})
        self.assertRaises(Unavailable, self.look_up, NotFound("no"), {"servers": [partial]})

    def test_a_404_is_believed_only_if_the_list_of_servers_agrees(self):
        self.assertEqual(self.look_up(NotFound("no"), {"servers": [WHOLE]}).host, "a")
        self.assertRaises(Unavailable, self.look_up, NotFound("no"), NotFound("no"))
        self.assertIsNone(self.look_up(NotFound("no"), {"servers": []}))
