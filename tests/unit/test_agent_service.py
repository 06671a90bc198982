import random
import shutil
import tempfile
import unittest
from pathlib import Path

from consnap_agent.errors import IntervalTooShort, NoEngine, StoreError, StoreInUse
from consnap_agent.service import allowance, browsing, reclaim_job, refusals, worker
from consnap_agent.service.assignments import Assignments
from consnap_agent.service.pool import Pool
from consnap_agent.store import pins
from consnap_agent.store.writer import Writer
from consnap_agent.units import DAY, MINUTE, SECOND
from tests.unit import fakes

STORE = "00000000-0000-0000-0000-000000000001.0"


def assignment(host, generation):
    policy = {"id": "p", "revision": 2, "interval": 1}
    return {"store": STORE, "host": host, "generation": generation, "policy": policy}


class AllowanceTest(unittest.TestCase):
    def test_what_one_may_not_use_goes_to_the_others(self):
        shares = allowance.share(100, {"a": None, "b": 10, "c": 80})
        self.assertEqual(shares, {"a": 45, "b": 10, "c": 45})
        self.assertEqual(allowance.share(0, {"a": None, "b": 10}), {"a": 0, "b": 10})

    def test_no_limit_is_exceeded_and_no_share_is_nothing(self):
        dice = random.Random(1)
        for _ in range(200):
            limits = {
                n: dice.choice([None, dice.randint(1, 10**6)]) for n in range(dice.randint(1, 30))
            }
            shares = allowance.share(total := dice.randint(1000, 10**7), limits)
            self.assertLessEqual(sum(shares.values()), total)
            self.assertTrue(all(0 < shares[n] <= (limits[n] or total) for n in limits))


class PoolTest(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.pool = Pool(self.folder / "pool")
        self.protection_id = self.pool.identify(self.folder / "a")
        self.vm = fakes.FakeVm()

    def fill(self, count):
        with Writer(self.pool.store(STORE), fakes.VM) as writer:
            for _ in range(count):
                self.vm.scribble()
                self.vm.capture(writer)

    def test_hosts_agree_on_the_pool_and_notice_a_missing_mount(self):
        self.assertEqual(Pool(self.pool.root).identify(self.folder / "b"), self.protection_id)
        shutil.rmtree(self.pool.root)
        self.assertRaisesRegex(StoreError, "mount", self.pool.identify, self.folder / "a")
        self.assertRaisesRegex(StoreError, "mounted", self.pool.claim, assignment("a", 1))
        self.assertFalse(self.pool.root.exists())

    def test_a_later_owner_fences_a_writer_that_still_has_its_lock(self):
        self.assertTrue(self.pool.claim(assignment("a", 1)))
        with Writer(self.pool.store(STORE), fakes.VM) as old:
            self.vm.capture(old)
            self.assertFalse(self.pool.claim(assignment("b", 1)))
            self.assertTrue(self.pool.claim(assignment("b", 2)))
            with Writer(self.pool.store(STORE), fakes.VM):
                self.assertRaises(StoreInUse, self.vm.capture, old)
        self.assertFalse(self.pool.claim(assignment("a", 1)))
        self.assertEqual(self.pool.extent(STORE)["newest_id"], 1)

    def test_a_deleted_store_stays_deleted_and_a_name_is_no_path(self):
        self.pool.claim(assignment("a", 1))
        self.pool.delete(STORE)
        self.assertFalse(self.pool.claim(assignment("a", 1)))
        self.assertEqual(list(self.pool.names()), [])
        self.assertRaises(StoreError, self.pool.delete, "..")

    def reclaim(self, age, max_size=10**9):
        job = {"store": STORE, "token": "t", "retention": "all:10s,5s:1m", "delete": False}
        result = reclaim_job.run(self.pool, job | {"age": age, "max_size": max_size}, 0)
        self.assertEqual(result["error"], "")
        return [] if result["deleted"] else list(fakes.read_all(self.pool.store(STORE)))

    def test_a_store_that_was_left_thins_with_age_and_goes_unless_it_is_pinned(self):
        self.fill(10)
        self.assertEqual(len(self.reclaim(None)), 10)
        self.assertIn(len(self.reclaim(30 * SECOND)), (3, 4))
        pins.add(self.pool.store(STORE).backend, 1, pins.Pin())
        self.assertEqual(self.reclaim(DAY, max_size=-5), [1, 10])
        pins.add(self.pool.store(STORE).backend, 1, pins.Pin("expiring", self.vm.now + MINUTE))
        self.assertEqual(self.reclaim(DAY), [])

    def test_pages_and_the_timeline_agree_at_any_zoom(self):
        self.fill(20)
        self.vm.now += MINUTE
        self.fill(20)
        with self.pool.store(STORE).reading() as history:
            points = browsing.page(history, 0, 1000, None, None, False)
            start, dice = points[0]["taken_at"], random.Random(1)
            for _ in range(50):
                since = start + dice.randint(-5, 100) * SECOND
                width, count = dice.choice([10**6, SECOND, 7 * SECOND, DAY]), dice.randint(1, 40)
                found = browsing.timeline(history, since, width, count)
                for index in range(count):
                    edges = since + index * width, since + (index + 1) * width
                    inside = browsing.page(history, 0, 1000, *edges, False)
                    self.assertEqual(
                        inside, [p for p in points if edges[0] <= p["taken_at"] < edges[1]]
                    )
                    self.assertEqual(
                        [found[name][index] for name in ("points", "changed_bytes", "last_ids")],
                        [
                            len(inside),
                            sum(p["changed_bytes"] for p in inside),
                            inside[-1]["id"] if inside else 0,
                        ],
                    )
            (gap,) = browsing.timeline(history, start + 40 * SECOND, SECOND, 1)["gaps"]
            self.assertEqual(gap, [points[19]["taken_at"], points[20]["taken_at"]])

    def test_assignments_outlast_the_agent_and_an_old_policy_is_ignored(self):
        first = Assignments(self.folder / "assignments")
        first.replace([assignment("a", 1)])
        first.update_policy({"id": "p", "revision": 3, "interval": 3})
        first.update_policy({"id": "p", "revision": 2, "interval": 2})
        second = Assignments(self.folder / "assignments")
        self.assertEqual(second.by_store[STORE]["policy"]["interval"], 3)
        self.assertEqual(second.digest(), first.digest())


class WordingTest(unittest.TestCase):
    def test_a_tenant_is_told_no_path_and_no_command_of_the_host(self):
        text = "the store '/srv/a.b/x.0/history' is full; make room, or run `consnap reclaim`"
        self.assertEqual(refusals.for_tenant(text, Path("/srv/a.b")), "the store is full")

    def test_a_hard_reboot_is_advised_by_the_kind_of_failure_and_not_by_its_words(self):
        for kind in (NoEngine, IntervalTooShort):
            self.assertIn("hard reboot", worker.explain(kind("any words")))
        named = "the store 'has no ConSnap engine' is full"
        self.assertEqual(worker.explain(StoreError(named)), named)
