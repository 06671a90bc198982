import unittest

import numpy as np

from consnap_agent import summary
from consnap_agent.reclaim.reclaimer import SLACK
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store.records import RECORD
from consnap_agent.units import SECOND


def history(*points):
    """Each point is its second and its size."""
    table = np.zeros(len(points), RECORD)
    table["taken_at"] = table["clock"] = [second * SECOND for second, _ in points]
    table["stored_bytes"] = [size for _, size in points]
    return table


YOUNG = history((0, 5000), *((second, 100) for second in range(1, 11)))
THINNED = history((0, 5000), (10, 400), (20, 400), *((second, 100) for second in range(21, 31)))


class SummaryTest(unittest.TestCase):
    def projected(self, points, text):
        size = summary.projected_size(points, Retention.parse(text))
        return size and round(size / (1 + SLACK), -1)

    def test_a_tier_without_points_is_the_sum_of_what_it_merges_up_to_the_whole_vm(self):
        self.assertEqual(self.projected(YOUNG, "all:20s,10s:100s"), 5000 + 20 * 100 + 8 * 1000)
        self.assertEqual(self.projected(YOUNG, "all:100s,100s:500s"), 5000 + 10000 + 4 * 5000)

    def test_a_tier_with_points_goes_by_them(self):
        self.assertEqual(self.projected(THINNED, "all:10s,10s:100s"), 5000 + 10 * 100 + 9 * 400)

    def test_no_projection_without_a_bound_or_a_pace(self):
        self.assertIsNone(self.projected(YOUNG, "1s:forever"))
        self.assertIsNone(self.projected(YOUNG[:1], "all:1m"))

    def test_shares_by_tier(self):
        shares = summary.shares(THINNED, Retention.parse("all:5s,10s:1m"))
        self.assertEqual(
            [(share.name, share.points, share.size) for share in shares],
            [("base", 1, 5000), ("all:5s", 6, 600), ("10s:1m", 2, 800), ("other", 4, 400)],
        )
