"""A cap that cuts a retention short leaves a record, which says what cap would do."""

from consnap_agent.reclaim import cuts
from consnap_agent.reclaim.reclaimer import reclaim
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store import pins
from consnap_agent.units import MINUTE, SECOND
from tests.unit import fakes

RETENTION = Retention.parse("all:1m")


class CutTest(fakes.StoreTest):
    def shortfall(self, cap, retention=RETENTION):
        with self.store.reading() as history:
            return cuts.Shortfall.find(history, retention, cap)

    def cut_in_half(self):
        self.fill(40)
        cap = self.store.size() // 2
        self.assertIsNone(self.shortfall(cap))
        self.outcome = reclaim(self.store, RETENTION, cap)
        return cap

    def test_it_says_how_far_back_the_history_reaches_and_a_pin_does_not_count(self):
        self.fill(1)
        pins.add(self.backend, 1, pins.Pin())
        found = self.shortfall(self.cut_in_half())
        pinned, first, *_, last = fakes.read_all(self.store)
        self.assertEqual((pinned, found.horizon, found.fixed_size), (1, MINUTE, 0))
        self.assertEqual(found.reach, (last - first) * SECOND)
        self.assertIn(f"reaches back {last - first} s, not 1 min", self.outcome.shortfall)

    def test_the_cap_that_it_names_holds_the_retention_and_is_not_lavish(self):
        needed = self.shortfall(self.cut_in_half()).needed
        for _ in range(10):
            self.fill(10)
            outcome = reclaim(self.store, RETENTION, needed)
            self.assertEqual((outcome.shed, outcome.shortfall), (0, ""))
        self.assertEqual(len(fakes.read_all(self.store)), 61)
        self.assertLess(needed, 2 * self.store.size())

    def test_it_lasts_until_the_lost_points_would_have_expired(self):
        cap = self.cut_in_half()
        self.assertTrue(reclaim(self.store, RETENTION, cap).shortfall)
        self.assertIsNone(self.shortfall(cap, Retention.parse("all:2s")))
        self.fill(1, step=2 * MINUTE)
        self.assertIsNone(self.shortfall(cap))

    def test_a_first_point_over_the_cap_shows_before_anything_is_dropped(self):
        size = self.fill(1).stored_bytes
        self.assertEqual(self.shortfall(size // 2).fixed_size, size)
        self.fill(3)
        outcome = reclaim(self.store, RETENTION, size // 2)
        self.assertRegex(outcome.shortfall, "only the newest point.* by themselves; raise .* about")

    def test_no_cap_is_named_for_a_retention_without_end(self):
        self.fill(40)
        outcome = reclaim(self.store, Retention.parse("all:forever"), self.store.size() // 2)
        self.assertRegex(outcome.shortfall, "not for ever; raise --max-size to reach further")

    def test_a_damaged_record_is_no_record(self):
        cap = self.cut_in_half()
        self.backend.replace(cuts.NAME, b"rubbish")
        self.assertIsNone(self.shortfall(cap))
