"""The quota bounds what a project stores, and a history that falls short says so."""

import random
import unittest

from consnap_agent.errors import Cause
from consnap_agent.service.refusals import OverQuota
from consnap_agent.units import DAY, MINUTE, SECOND
from nova_consnap.controller import following, holding, metrics, rooms, scheduling
from nova_consnap.controller.histories import History
from nova_consnap.controller.rooms import Claim
from tests.unit.cloud_fakes import ADMIN, ALICE, ControllerTest

MB = 10**6
CUT = {"cap": 10 * MB, "reach": 3 * SECOND, "fixed_size": 0, "needed": 900 * MB}


class SharingTest(unittest.TestCase):
    def test_the_rooms_stay_within_the_quota_and_each_is_sure_of_its_cap(self):
        dice = random.Random(1)
        for _ in range(2000):
            claims = [
                Claim(str(n), "a", None, dice.choice([0, 10, 50]), size=dice.randint(0, 80))
                for n in range(dice.randint(1, 5))
            ]
            claims[0].wanted = dice.choice([0, dice.randint(80, 300)])
            quota = dice.randint(0, 500)
            found = rooms.share(quota, claims)
            self.assertLessEqual(sum(found.values()), quota)
            if sum(claim.cap for claim in claims) <= quota:
                self.assertTrue(all(found[claim.id] >= claim.cap for claim in claims))

    def test_a_waiting_point_gets_what_the_others_do_not_need(self):
        claims = [Claim("a", "a", None, 10, wanted=70), Claim("b", "a", None, 10, size=5)]
        self.assertGreaterEqual(rooms.share(100, claims)["a"], 70 * 1.25 - 1)

    def test_a_move_leaves_the_new_store_its_cap(self):
        self.assertEqual(rooms.share(50, [Claim("a", "a", None, 50, earlier_size=45)]), {"a": 50})


class _Protected(ControllerTest):
    def setUp(self):
        super().setUp()
        self.report()
        self.set_quota(200 * MB)
        self.small = self.policy(max_size=10 * MB)["id"]
        self.made = self.protect(policy_id=self.small)
        self.protection_id = self.made["id"]

    def set_quota(self, size):
        self.quotas.update(ADMIN, "alpha", {"bytes": size})

    def rooms(self):
        return [each["room"] for each in self.agents.assigned["a"]]

    def tell(self, size=1, **summary):
        usual = {"cause": "", "wanted_room": 0, "cut": None, "no_cold_restore": ""}
        self.report(sizes={self.protection_id: size}, summary=usual | summary)
        return self.show()

    def show(self):
        shown = self.protections.show(ALICE, self.protection_id)
        is_listed = shown in self.protections.index(ALICE, "", 9, False, unhealthy=True)
        self.assertEqual(is_listed, shown["status"] in ("limited", "behind", "blocked", "unknown"))
        return shown


class RoomTest(_Protected):
    def test_the_agent_is_told_its_room_from_the_start_and_at_each_change(self):
        self.assertEqual(self.rooms(), [200 * MB])
        self.protect(policy_id=self.small)
        self.assertEqual(self.rooms(), [100 * MB] * 2)
        self.set_quota(-1)
        self.assertEqual(self.rooms(), [None] * 2)
        self.set_quota(None)
        self.conf.set_override("bytes", 40 * MB, "quota")
        rooms.review(self.cloud)
        self.assertEqual(self.rooms(), [20 * MB] * 2)

    def test_a_room_that_was_lost_on_its_way_is_sent_again(self):
        self.agents.casts.clear()
        self.tell(room=200 * MB)
        self.assertEqual(self.agents.casts, [])
        self.tell(room=None)
        self.assertEqual([method for method, _, _ in self.agents.casts], ["work.assign"])

    def test_an_ended_history_counts_with_what_it_stores_whatever_its_cap(self):
        self.tell(195 * MB)
        self.nova.delete_server(self.made["server_id"])
        self.report(sizes={self.protection_id: 195 * MB}, doubtful=[self.made["server_id"]])
        following.follow_the_doubtful(self.cloud)
        self.assertEqual(self.show()["status"], "ended")
        self.assertEqual(self.quotas.show(ALICE, "alpha")["usage"]["bytes"], 195 * MB)
        with self.assertRaisesRegex(OverQuota, "205.0 MB") as refused:
            self.protect(policy_id=self.small)
        self.assertEqual(refused.exception.cause, Cause.STORAGE_QUOTA)
        self.protect(policy_id=self.policy(max_size=2 * MB)["id"])
        self.assertEqual(self.rooms(), [5 * MB])

    def test_a_first_point_waits_only_if_the_project_has_no_room_for_it(self):
        waiting = {"state": "blocked", "cause": "storage_quota", "reason": "no room"}
        waiting |= {"newest_id": None, "oldest_at": None, "newest_at": None}
        self.protect(policy_id=self.small)
        self.report(summary=waiting | {"wanted_room": 150 * MB})
        statuses = [each["status"] for each in self.protections.index(ALICE, "", 9, False)]
        self.assertEqual(sorted(statuses), ["blocked", "starting"])
        shown = self.tell(**waiting, wanted_room=300 * MB)
        self.assertEqual((shown["status"], shown["cause"]), ("blocked", "storage_quota"))
        self.assertIn("the first point takes about 300.0 MB", shown["warnings"][0]["reason"])
        self.assertRaises(OverQuota, self.points.create, ALICE, self.protection_id, False, None)

    def test_restores_go_on_over_the_quota_until_their_undo_points_pile_up(self):
        def check(size, undo_points):
            self.tell(size)
            self.agents.answers["stores.page"] = [{"lapses": False}] + [
                {"lapses": True}
            ] * undo_points
            holding.check_restore(History.of(self.cloud, ALICE, self.protection_id))

        check(190 * MB, 9)
        check(300 * MB, 3)
        self.assertRaisesRegex(OverQuota, "unpin all but 3", check, 300 * MB, 4)
        self.assertRaises(
            OverQuota, self.points.update, ALICE, self.protection_id, 1, True, "for good"
        )


class ShortfallTest(_Protected):
    def causes(self, protection):
        return [each["cause"] for each in protection["warnings"]]

    def test_creating_it_warns_of_a_flavor_that_can_outgrow_the_cap(self):
        self.assertEqual(self.causes(self.made), ["cap_may_be_too_small"])
        self.assertIn("can hold 1.3 GB, and the cap is 10.0 MB", self.made["warnings"][0]["reason"])
        self.assertEqual((self.tell()["status"], self.show()["warnings"]), ("protecting", []))
        self.set_quota(-1)
        self.assertEqual(self.protect()["warnings"], [])

    def test_a_cut_history_is_limited_until_its_cap_is_raised(self):
        shown = self.tell(cut=CUT)
        self.assertEqual((shown["status"], shown["cause"]), ("limited", "cap_too_small"))
        figures = [shown[name] for name in ("history_ms", "retention_ms", "needed_max_size")]
        self.assertEqual(figures, [3000, 3_600_000, 900 * MB])
        self.assertRegex(shown["reason"], "back 3 s, not 1 h; raise the policy's cap to about 900")
        self.policies.update(ALICE, self.small, {"max_size": 100 * MB}, False)
        self.assertEqual(self.show()["status"], "protecting")

    def test_the_warning_stays_in_any_other_status_and_is_in_the_metrics(self):
        for state in ("idle", "behind"):
            shown = self.tell(cut=CUT, state=state, reason="any", cause="busy")
            self.assertEqual((shown["status"], self.causes(shown)), (state, ["cap_too_small"]))
        found = {f.name: f.samples for f in metrics.CloudCollector(self.cloud).collect()}
        causes = [each.labels["cause"] for each in found["consnap_protection_trouble"]]
        self.assertEqual(causes, ["busy", "cap_too_small"])
        self.assertEqual(found["consnap_history_seconds"][0].value, 3)
        self.assertEqual(found["consnap_history_needed_cap_bytes"][0].value, 900 * MB)
        self.assertEqual(found["consnap_project_quota_bytes"][0].value, 200 * MB)

    def test_a_host_that_cannot_restore_and_a_failed_reclamation_are_not_healthy(self):
        shown = self.tell(no_cold_restore="no driver")
        self.assertEqual((shown["status"], shown["reason"]), ("limited", "no driver"))
        result = {"store": f"{self.protection_id}.0", "token": "", "deleted": False, "extent": None}
        self.reports.reclaimed(None, result | {"error": "/a/path"})
        shown = self.tell()
        self.assertEqual((shown["status"], shown["cause"]), ("limited", "reclamation_failed"))

    def move(self):
        self.tell(9 * MB)
        self.report("b", "other")
        self.nova.change(self.made["server_id"], host="b")
        self.report("b", "other", strangers=[self.made["server_id"]])
        following.follow_the_doubtful(self.cloud)

    def show_after(self, duration):
        self.now += duration
        self.report("b", "other", {self.protection_id: 9 * MB})
        return self.show()

    def test_points_in_a_pool_that_is_down_are_not_counted_on(self):
        self.move()
        self.assertEqual(self.show_after(SECOND)["status"], "protecting")
        self.assertEqual(self.show_after(5 * MINUTE)["cause"], "pool_unreachable")

    def test_an_earlier_store_that_the_cap_has_taken_is_not_forgotten(self):
        self.move()
        result = {"store": f"{self.protection_id}.0", "token": "", "extent": None, "error": ""}
        self.cloud.db.write(
            lambda db: scheduling.record(db, result | {"deleted": True, "shed": True})
        )
        self.assertEqual(self.show_after(MINUTE)["cause"], "cap_too_small")
        self.assertEqual(self.show_after(DAY)["status"], "protecting")
