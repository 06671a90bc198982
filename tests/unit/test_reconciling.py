from concurrent import futures

from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from consnap_agent.service.refusals import Conflict, NotFound, OverQuota
from consnap_agent.units import HOUR, MINUTE, SECOND
from nova_consnap.controller import following
from nova_consnap.db import migration, tables
from tests.unit.cloud_fakes import ADMIN, ALICE, BOB, ControllerTest


class SchemaTest(ControllerTest):
    def test_the_migrations_make_the_tables_and_can_run_again(self):
        migration.sync(self.cloud.db)
        self.assertEqual(migration.problem(self.cloud.db), "")
        with self.cloud.db.transaction() as db:
            self.assertEqual(compare_metadata(MigrationContext.configure(db), tables.metadata), [])

    def test_a_later_releases_schema_is_refused(self):
        with self.cloud.db.transaction() as db:
            db.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
        self.assertIn("upgrade ConSnap", migration.problem(self.cloud.db))


class ReconcilingTest(ControllerTest):
    def setUp(self):
        super().setUp()
        self.report("a")
        self.report("b")

    def status(self, protection):
        return self.protections.show(ADMIN, protection["id"])["status"]

    def follow(self):
        self.now += 3 * SECOND
        following.follow_the_doubtful(self.cloud)

    def test_a_lost_message_is_sent_again_after_a_report_and_only_then(self):
        self.agents.is_cut_off = True
        protection = self.protect()
        self.agents.is_cut_off = False
        self.assertEqual(self.agents.assigned.get("a", []), [])
        self.report()
        self.assertEqual(
            [a["protection_id"] for a in self.agents.assigned["a"]], [protection["id"]]
        )
        self.agents.casts.clear()
        self.nova.lookups = 0
        for _ in range(3):
            self.report()
            self.follow()
        self.assertEqual((self.agents.casts, self.nova.lookups), ([], 0))
        self.assertEqual(self.status(protection), "protecting")

    def test_a_lost_policy_change_heals(self):
        policy = self.policy()
        self.protect(policy_id=policy["id"])
        self.policies.update(ALICE, policy["id"], {"interval": 5 * SECOND}, False)
        self.report()
        self.assertEqual(self.agents.assigned["a"][0]["policy"]["interval"], 5 * SECOND)

    def test_a_policy_on_many_hosts_goes_out_as_one_message(self):
        self.quotas.update(ADMIN, "alpha", {"protections": -1})
        policy = self.policy()
        for host in map(str, range(25)):
            self.report(host)
            self.protect(host, policy["id"])
        self.agents.casts.clear()
        self.policies.update(ALICE, policy["id"], {"interval": 5 * SECOND}, False)
        self.assertEqual([cast[:2] for cast in self.agents.casts], [("work.update_policy", None)])

    def test_a_silent_agent_shows_and_a_report_from_the_queue_does_not_revive_it(self):
        protection = self.protect()
        self.report()
        self.now += HOUR
        self.reports.host(None, {"host": "a", "period": 15 * SECOND}, self.now - HOUR)
        self.assertEqual(self.status(protection), "unknown")

    def test_the_unhealthy_are_those_whose_status_says_so(self):
        self.report("silent")
        self.protect("silent")
        self.protections.update(ALICE, self.protect("silent")["id"], {"suspended": True})
        self.now += HOUR
        self.report()
        states = {self.protect()["id"]: s for s in ("protecting", "behind", "blocked", "idle")}
        with self.cloud.db.transaction() as db:
            for id, state in states.items():
                db.execute(tables.stores.update().filter_by(protection_id=id).values(state=state))
        found = self.protections.index(ADMIN, "", 9, all_projects=True, unhealthy=True)
        self.assertEqual([each["status"] for each in found], ["unknown", "behind", "blocked"])

    def test_a_server_is_followed_to_the_host_that_reports_it(self):
        protection = self.protect()
        first = self.agents.assigned["a"][0]
        self.nova.change(protection["server_id"], host="b", name="renamed")
        self.report("b", strangers=[protection["server_id"]])
        self.follow()
        (second,) = self.agents.assigned["b"]
        self.assertEqual(self.agents.assigned["a"], [])
        self.assertEqual((second["store"], second["name"]), (first["store"], "renamed"))
        self.assertGreater(second["generation"], first["generation"])

    def test_the_engine_is_the_one_that_the_servers_present_host_reports(self):
        protection = self.protect()

        def engine():
            return self.protections.show(ALICE, protection["id"])["engine"]

        self.assertIsNone(engine())
        for reported in ("stock", None, "cow"):
            self.report(summary={"engine": reported})
            self.assertEqual(engine(), reported)
        self.nova.change(protection["server_id"], host="b")
        self.report("b", strangers=[protection["server_id"]])
        self.follow()
        self.assertIsNone(engine())
        self.report("b", summary={"engine": "stock"})
        self.assertEqual(engine(), "stock")
        self.now += HOUR
        self.assertIsNone(engine())

    def test_in_another_pool_it_gets_another_store(self):
        protection = self.protect()
        self.nova.change(protection["server_id"], host="new")
        self.report("a", doubtful=[protection["server_id"]])
        self.follow()
        self.assertEqual(self.status(protection), "blocked")
        self.report("new", "another pool")
        self.report("new", "another pool")
        self.assertEqual(self.agents.assigned["new"][0]["store"], f"{protection['id']}.1")
        shown = self.protections.show(ALICE, protection["id"])
        self.assertEqual((shown["newest_point_id"], shown["size"]), (10**12 + 9, 2))

    def test_the_deletion_of_a_dead_hosts_server_is_noticed(self):
        protection = self.protect()
        del self.nova.servers[protection["server_id"]]
        for _ in range(2):
            self.now += 6 * MINUTE
            following.doubt_the_unwatched(self.cloud)
            self.follow()
        self.assertEqual(self.status(protection), "ended")

    def test_a_host_without_an_agent_and_a_strangers_server_are_refused(self):
        self.assertRaisesRegex(Conflict, "does not offer", self.protect, "bare")
        self.assertRaises(NotFound, self.protections.create, BOB, self.nova.add(), None)
        self.assertRaises(NotFound, self.protect, policy_id=self.policy(BOB)["id"])

    def test_requests_at_once_cannot_exceed_a_quota(self):
        self.quotas.update(ADMIN, "alpha", {"protections": 3})
        with futures.ThreadPoolExecutor(8) as pool:
            tries = [pool.submit(self.protect) for _ in range(8)]
        self.assertEqual(sum(isinstance(each.exception(), OverQuota) for each in tries), 5)
        self.assertEqual(self.quotas.show(ALICE, "alpha")["usage"]["protections"], 3)

    def test_quotas_are_listed_for_projects_that_use_or_have_some(self):
        self.report()
        self.protect()
        self.quotas.update(ADMIN, "beta", {"protections": 3})
        self.quotas.update(ADMIN, "gamma", {"protections": None})
        listed = self.quotas.index(ADMIN, "", 9)
        self.assertEqual(listed, [self.quotas.show(ADMIN, name) for name in ("alpha", "beta")])
        self.assertEqual(self.quotas.index(ADMIN, "alpha", 9), listed[1:])
        self.assertEqual(self.quotas.index(ALICE, "", 9), listed[:1])

    def test_caps_count_towards_the_quota_of_bytes(self):
        self.quotas.update(ADMIN, "alpha", {"bytes": 5 * 10**9})
        small, large = self.policy(max_size=2 * 10**9), self.policy(max_size=4 * 10**9)
        first, _ = (self.protect(policy_id=small["id"]) for _ in range(2))
        self.assertRaisesRegex(OverQuota, "6.0 GB", self.protect, policy_id=small["id"])
        change = {"policy_id": large["id"]}
        self.assertRaises(OverQuota, self.protections.update, ALICE, first["id"], change)
        change = {"max_size": 3 * 10**9}
        self.assertRaises(OverQuota, self.policies.update, ALICE, small["id"], change, False)

    def test_a_policy_below_a_raised_shortest_interval_can_change_but_not_get_faster(self):
        policy_id = self.policy(interval=2 * SECOND)["id"]
        self.quotas.update(ADMIN, "alpha", {"min_interval_ms": 5000})
        self.policies.update(ALICE, policy_id, {"interval": 2 * SECOND, "max_size": 10**6}, False)
        faster = {"interval": SECOND}
        self.assertRaises(OverQuota, self.policies.update, ALICE, policy_id, faster, False)

    def test_a_public_policy_is_no_way_round_the_shortest_interval(self):
        fast = self.policy(ADMIN, True, interval=SECOND // 50)
        self.assertRaisesRegex(OverQuota, "100ms or more", self.protect, policy_id=fast["id"])
