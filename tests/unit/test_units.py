import os
import time
import unittest
import zoneinfo
from unittest import mock

from consnap_agent import times, units
from consnap_agent.errors import InvalidValue
from consnap_agent.units import DAY, HOUR, MILLISECOND, MINUTE, SECOND

NOON = 1_782_907_200 * SECOND  # 2026-07-01T12:00:00Z


class TableTest(unittest.TestCase):
    def accepts(self, parse, table):
        for text, value in table.items():
            with self.subTest(text):
                self.assertEqual(parse(text), value)

    def refuses(self, parse, table):
        for cause, texts in table.items():
            for text in texts:
                with self.subTest(text), self.assertRaisesRegex(InvalidValue, cause):
                    parse(text)


class DurationsAndSizes(TableTest):
    def test_durations_as_people_type_them(self):
        tenth = ["100ms", "0.1s", ".1 S", " 100 MS\n", "100\N{NO-BREAK SPACE}ms"]
        self.accepts(units.parse_duration, dict.fromkeys(tenth, 100 * MILLISECOND))
        self.accepts(
            units.parse_duration,
            {"1H": HOUR, "1h 30m": 90 * MINUTE, "5 minutes": 5 * MINUTE, "2w": 14 * DAY},
        )

    def test_durations_that_are_wrong_or_ambiguous(self):
        self.refuses(
            units.parse_duration,
            {
                "not a duration": [
                    "",
                    "100",
                    "s",
                    "-1s",
                    "1,5s",
                    "1e3s",
                    "1 month",
                    "nan s",
                    "1h3",
                ],
                "minutes or months": ["1M"],
                "100 years": ["101y", "9" * 150 + "s"],
                "characters": ["1s" * 200],
            },
        )

    def test_sizes_and_rates(self):
        self.accepts(
            units.parse_rate,
            {"60MB": 60e6, "60 mb/s": 60e6, "60M": 60 * 2**20, "1.5 GiB": 3 * 2**29, "7B": 7},
        )
        self.refuses(
            units.parse_rate,
            {"not a size": ["60", "MB", "-1MB", "60Mbps", "1,000MB"], "bits or bytes": ["60Mb/s"]},
        )

    def test_formatting(self):
        self.accepts(units.format_duration, {1_840_000: "1.8 ms", 90 * SECOND: "1.5 min"})
        self.accepts(units.format_size, {999: "999 B", 1_250_000_000: "1.2 GB"})


class Times(TableTest):
    def setUp(self):
        self.addCleanup(time.tzset)
        self.enterContext(mock.patch.dict(os.environ, TZ="CET-1CEST,M3.5.0,M10.5.0/3"))
        time.tzset()

    def parse(self, text):
        return times.parse_time(text, NOON)

    def test_with_and_without_a_zone(self):
        noon = [
            *("2026-07-01T12:00:00Z", "2026-07-01 12:00 utc", "2026-07-01T07:00:00-0500"),
            *("2026-07-01 14:00", "14:00:00", "12:00Z", "9:00 -03", "now", times.format_time(NOON)),
        ]
        self.accepts(self.parse, dict.fromkeys(noon, NOON))
        self.accepts(
            self.parse,
            {
                "30s ago": NOON - 30 * SECOND,
                " 5 Minutes AGO ": NOON - 5 * MINUTE,
                "2:00 pm": NOON,
                "12:00 A.M. UTC": NOON - 12 * HOUR,
                "12:00PM +00:00": NOON,
                "14:00:00,25": NOON + 250 * MILLISECOND,
                "2026-01-01 13:00": NOON - 181 * DAY,
            },
        )

    def test_in_a_given_zone(self):
        def parse(text):
            return times.parse_time(text, NOON, zoneinfo.ZoneInfo("America/New_York"))

        self.accepts(parse, {"8:00": NOON, "12:00Z": NOON, "2026-07-01 08:00": NOON})
        self.refuses(parse, {"daylight saving": ["2026-11-01 01:30", "2026-03-08 02:30"]})

    def test_wrong_or_ambiguous(self):
        self.refuses(
            self.parse,
            {
                "daylight saving": ["2026-10-25 02:30", "2026-03-29 02:30"],
                "not a time": [
                    "25:00",
                    "13:00 pm",
                    "0001-01-01 00:00",
                    "30s",
                ],
                "not a duration": ["long ago"],
            },
        )
