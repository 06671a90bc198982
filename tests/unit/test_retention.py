import random
import unittest

import numpy as np

from consnap_agent.errors import InvalidValue
from consnap_agent.reclaim.retention import Retention
from consnap_agent.units import DAY, HOUR, MILLISECOND, SECOND

TIMES = np.dtype([("taken_at", "i8"), ("clock", "i8")])


def keep(text, points):
    """`points` are times, or pairs of a wall time and a reading of the history's clock."""
    table = np.array([p if isinstance(p, tuple) else (p, p) for p in points], TIMES)
    wanted = Retention.parse(text).tier_of(table) >= 0
    wanted[-1] = True
    return [point for point, stays in zip(points, wanted, strict=True) if stays]


class ParsingTest(unittest.TestCase):
    def test_forms_that_people_type(self):
        plain = Retention.parse("all:10m,1s:1h,1m:1d")
        for text in (" ALL : 10 min, 1S:1H ,1m:24h, ", "1m:1d;all:600s;1000ms:1h"):
            self.assertEqual(Retention.parse(text), plain)
        self.assertEqual(Retention.parse(str(plain)), plain)

    def test_empty_and_contradictory(self):
        for cause, texts in {
            "it is empty": ["", " , "],
            "is not a tier": ["10m", "all", "1s:1m:1h"],
            "keeps nothing": ["all:0s", "0s:1h"],
            "did you mean 1s:1h": ["1h:1s"],
            "contradict each other": ["1s:1h,1m:10m", "1s:1h,1s:2h", "all:1h,1s:1h"],
            "not a duration": ["all:10", "some:1h", ":"],
            "minutes or months": ["1h:6M"],
            "more than 16": [",".join(f"{n}s:{n}m" for n in range(1, 18))],
        }.items():
            for text in texts:
                with self.subTest(text), self.assertRaisesRegex(InvalidValue, cause):
                    Retention.parse(text)


class KeepingTest(unittest.TestCase):
    def test_figure_4_of_the_paper(self):
        """Points 1t apart become 2t apart and then 3t apart, though 3 is no multiple of 2."""
        kept = keep("all:3s,2s:10s,3s:20s", [n * SECOND for n in range(1, 25)])
        self.assertEqual(
            [time // SECOND for time in kept], [3, 6, 9, 12, 14, 15, 16, 18, 20, 21, 22, 23, 24]
        )

    def test_buckets_are_fixed_in_utc_and_keep_their_first_point(self):
        hours = [5, 23, 25, 30, 49, 50]
        kept = keep("1d:30d", [20000 * DAY + hour * HOUR for hour in hours])
        self.assertEqual([time % (10 * DAY) // HOUR for time in kept], [5, 25, 49, 50])

    def test_reclaiming_often_keeps_what_reclaiming_once_does(self):
        for seed in range(200):
            chance = random.Random(seed)
            granularities = sorted(chance.sample(range(2, 40), 3))
            horizons = sorted(chance.sample(range(40, 90), 3))
            text = "all:7ms," + ",".join(map("{}ms:{}ms".format, granularities, horizons))

            points, often, clock, step = [], [], 10**15, 0
            for _ in range(120):
                clock += chance.choice([1, 1, 1, 2, 3, 17]) * MILLISECOND + chance.randrange(999)
                if chance.random() < 0.03:
                    step = chance.choice([0, -30, 50, 10**6]) * MILLISECOND
                points.append((clock + step, clock))
                often.append(points[-1])
                if chance.random() < 0.6:
                    often = keep(text, often)
            self.assertEqual(keep(text, often), keep(text, points), f"seed {seed}")
