import collections

from consnap_agent.service.refusals import NotFound
from consnap_agent.units import DAY, HOUR, MINUTE, SECOND
from nova_consnap.controller import following, scheduling
from tests.unit.cloud_fakes import ADMIN, ALICE, ControllerTest

GB = 10**9


class SchedulingTest(ControllerTest):
    def setUp(self):
        super().setUp()
        self.quotas.update(ADMIN, "alpha", {"protections": -1, "bytes": -1})
        self.pools, self.sizes = {}, {}

    def add(self, host, *sizes, pool="pool"):
        self.pools[host] = pool
        self.report(host, pool)
        ids = [self.protect(host)["id"] for _ in sizes]
        self.sizes |= dict(zip(ids, sizes, strict=True))
        return ids

    def round(self, after=6 * MINUTE, leases=()):
        """Return the jobs, each with its host."""
        self.now += after
        for host, pool in self.pools.items():
            self.report(host, pool, self.sizes, leases=[job["token"] for job in leases])
        self.agents.casts.clear()
        scheduling.run_round(self.cloud)
        return [job | {"host": host} for _, host, args in self.agents.casts for job in args["jobs"]]

    def finish(self, jobs, deleted=False):
        for job in jobs:
            extent = {"size": 5, "oldest_at": 1, "newest_at": 2, "newest_id": 3}
            result = {"store": job["store"], "token": job["token"], "error": ""}
            self.reports.reclaimed(None, result | {"deleted": deleted, "extent": extent})

    def ids(self, jobs):
        return [job["store"].removesuffix(".0") for job in jobs]

    def test_the_fullest_come_first_up_to_the_hosts_limit(self):
        ids = self.add("a", 1 * GB, 40 * GB, 5 * GB, 30 * GB)
        first = self.round()
        self.assertEqual(self.ids(first), [ids[1], ids[3]])
        self.assertEqual(self.round(5 * SECOND), [])
        self.finish(first)
        self.assertEqual(self.ids(self.round(5 * SECOND)), [ids[2], ids[0]])

    def test_the_operator_sees_what_runs_and_then_the_queue_with_what_is_out_of_reach(self):
        ids = self.add("a", 1 * GB, 40 * GB, 5 * GB, 30 * GB)
        ids += self.add("dead", 2 * GB, pool="other")
        self.report("dead", self.pools.pop("dead"), self.sizes)
        self.round()
        seen = [(each["protection_id"], each["host"]) for each in self.reclamations.index(ADMIN, 9)]
        self.assertEqual(set(seen[:2]), {(ids[1], "a"), (ids[3], "a")})
        self.assertEqual(seen[2:], [(ids[2], None), (ids[0], None), (ids[4], None)])
        self.assertEqual(len(self.reclamations.index(ADMIN, 3)), 3)

    def test_a_shared_pool_has_a_limit_of_its_own_and_blocks_no_other(self):
        self.conf.set_override("per_pool", 3, "reclamation")
        for host in "abc":
            self.add(host, 40 * GB, 40 * GB)
        self.add("d", GB, pool="local")
        by_pool = collections.Counter(self.pools[job["host"]] for job in self.round())
        self.assertEqual(by_pool, {"pool": 3, "local": 1})

    def test_a_small_store_does_not_starve_behind_full_ones(self):
        small, *_ = self.add("a", 10, 50 * GB, 50 * GB)
        for _ in range(8):
            self.finish(jobs := self.round())
            if small in self.ids(jobs):
                return
        self.fail("it never had its turn")

    def test_a_lease_lasts_while_it_is_reported_and_then_expires(self):
        self.add("a", GB)
        first = self.round()
        for _ in range(3):
            self.assertEqual(self.round(MINUTE, leases=first), [])
        second = self.round(3 * MINUTE)
        self.assertEqual(self.ids(second), self.ids(first))
        self.assertNotEqual(second[0]["token"], first[0]["token"])

    def test_one_controller_has_each_round(self):
        self.add("a", GB, GB, GB)
        self.finish(self.round())
        self.assertEqual(self.round(0), [])

    def test_a_dead_hosts_and_a_deleted_servers_histories_go_to_a_neighbour(self):
        ids = self.add("a", GB, GB)
        self.add("b")
        gone = self.protections.show(ALICE, ids[0])["server_id"]
        del self.nova.servers[gone]
        self.report("a", sizes=self.sizes, doubtful=[gone])
        following.follow_the_doubtful(self.cloud)
        del self.pools["a"]
        jobs = self.round()
        self.assertEqual((sorted(self.ids(jobs)), {job["host"] for job in jobs}), (ids, {"b"}))
        self.finish(jobs)
        self.assertEqual(self.round(HOUR), [])
        self.assertEqual(len(self.round(DAY)), 2)

    def test_a_deleted_protection_goes_once_its_store_has(self):
        (deleted,) = self.add("a", GB)
        self.protections.delete(ALICE, deleted)
        (job,) = self.round(5 * SECOND)
        self.assertTrue(job["delete"])
        self.assertEqual(self.protections.show(ALICE, deleted)["status"], "deleting")
        self.finish([job], deleted=True)
        self.round(5 * SECOND)
        self.assertRaises(NotFound, self.protections.show, ALICE, deleted)

    def test_or_once_the_operator_has_given_its_pool_up(self):
        (deleted,) = self.add("a", GB)
        self.protections.delete(ALICE, deleted)
        self.pools.clear()
        self.round()
        self.assertEqual(self.protections.show(ALICE, deleted)["status"], "deleting")
        self.services.delete(ADMIN, "a")
        self.round()
        self.assertRaises(NotFound, self.protections.show, ALICE, deleted)

    def test_a_store_that_was_left_ages_and_gets_what_remains_of_the_cap(self):
        (moved,) = self.add("a", 20 * GB)
        self.add("b", pool="other")
        self.round()
        server_id = self.protections.show(ALICE, moved)["server_id"]
        self.nova.change(server_id, host="b")
        self.report("b", "other", strangers=[server_id])
        following.follow_the_doubtful(self.cloud)
        jobs = {job["store"][-1]: job for job in self.round(HOUR)}
        self.assertEqual((jobs["0"]["max_size"], jobs["0"]["age"] // MINUTE), (30 * GB, 60))
        self.assertEqual((jobs["1"]["max_size"], jobs["1"]["age"]), (50 * GB, None))
