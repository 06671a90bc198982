"""Times as people and tools write them. The reader is in Berlin."""

import os
import time
import zoneinfo
from datetime import UTC, datetime
from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st

from consnap_agent import times, units
from consnap_agent.errors import InvalidValue
from consnap_agent.stamps import reading
from consnap_agent.units import DAY, HOUR, MILLISECOND, MINUTE, SECOND
from tests.unit.test_units import TableTest


def utc(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()) * SECOND


# A Wednesday, and 09:00 on the reader's clock
NOW = utc("2026-12-23 08:00")
STAMP = utc("2026-12-23 06:50:01")


class InBerlin(TableTest):
    def setUp(self):
        self.addCleanup(time.tzset)
        self.enterContext(mock.patch.dict(os.environ, TZ="Europe/Berlin"))
        time.tzset()

    def parse(self, text):
        return times.parse_time(text, NOW)


class Typed(InBerlin):
    def test_as_people_say_it(self):
        at_0750 = [
            *("today 07:51", "7:51am today", "Today at 7:51", "2026-12-23 07:51 CET"),
            *("23.12.2026 07:51", "23.12.26 7:51", "23. Dec 2026, 07:51", "23.12. 07:51"),
            *("12/23/2026 7:51 AM", "23/12/2026 07:51", "2026/12/23 07:51", "12/23 7:51"),
            *("December 23rd, 2026 at 7:51 a.m.", "7:51 on the 23rd of December", "Wed 7:51"),
            *("06:51 gmt", "9:51 UTC+3", "01:51 EST", "22:51 PST Dec 22", "15:51 Asia/Tokyo"),
        ]
        self.accepts(self.parse, dict.fromkeys(at_0750, utc("2026-12-23 06:51")))
        self.accepts(
            self.parse,
            {
                "yesterday 3pm": utc("2026-12-22 14:00"),
                "yesterday noon": utc("2026-12-22 11:00"),
                "midnight": utc("2026-12-22 23:00"),
                "Wed 07:50:01 16.12.2026": STAMP - 7 * DAY,
                "Monday 14:30": utc("2026-12-21 13:30"),
                "last wednesday 14:30": utc("2026-12-16 13:30"),
                "03.04.2026 10:00": utc("2026-04-03 08:00"),
                "04/04/2026 10:00": utc("2026-04-04 08:00"),
                "2026-10-25 02:30 CEST": utc("2026-10-25 00:30"),
                "2026-10-25 02:30 CET": utc("2026-10-25 01:30"),
                "an hour ago": NOW - HOUR,
                "half an hour ago": NOW - 30 * MINUTE,
                "Two days ago": NOW - 2 * DAY,
                "1 hour and 5 minutes ago": NOW - 65 * MINUTE,
                "-5m": NOW - 5 * MINUTE,
            },
        )

    def test_as_tools_print_it(self):
        whole = [
            "Dec 23 07:50:01",
            "Wed Dec 23 07:50:01 CET 2026",
            "Wed 23 Dec 2026 06:50:01 AM UTC",
            "Wed Dec 23 12:35:01 +0545 2026",
            "Wed Dec 23 07:50:01 2026 +0100",
            "Wed, 23 Dec 2026 06:50:01 GMT",
            "Wed 2026-12-23 07:50:01 CET",
            "[23/Dec/2026:01:50:01 -0500]",
            "Wed Dec 23 2026 07:50:01 GMT+0100 (Central European Standard Time)",
            "2026-12-23 08:50:01 +0200 EET",
            "2026-12-23 06:50:01 utc",
            "Wed 07:50:01 23.12.2026",
            "20261223T065001Z",
            "2026-12-23_07:50:01",
            f"@{STAMP // SECOND}",
            str(STAMP // MILLISECOND),
        ]
        self.accepts(self.parse, dict.fromkeys(whole, STAMP))
        fractions = ["2026-12-23 07:50:01,250", "[Wed Dec 23 07:50:01.250000 2026]"]
        fractions += ["2026-12-23T06:50:01.250000000Z", f"{STAMP // SECOND}.25"]
        self.accepts(self.parse, dict.fromkeys(fractions, STAMP + 250 * MILLISECOND))

    def test_a_whole_line_of_a_log(self):
        lines = [
            "Dec 23 07:50:01 web1 sshd[812]: Accepted publickey for root at 05:00",
            "Dec 23 07:50:01 west kernel: oops",
            "2026-12-23 07:50:01.000 2026 ERROR nova.compute.manager [req-1] " + "long " * 99,
            "2026-12-23 06:50:01.000 UTC [77] LOG:  statement: DROP TABLE orders",
            "2026-12-23 06:50:01 utc it went down",
            "2026-12-23T08:50:01+02:00 db1 mysqld: stopped",
            "2026-12-23 07:50:01,000 INFO started",
            "[Wed Dec 23 07:50:01.000000 2026] [core:error] [pid 7]",
        ]
        self.accepts(self.parse, dict.fromkeys(lines, STAMP))
        self.refuses(
            self.parse,
            {
                "not a time": ["Dec 23 07:50:01 XYZT started"],
                "could mean": ["Dec 23 07:50:01 IST up"],
            },
        )

    def test_a_day_without_its_year_is_the_last_such(self):
        new_year = utc("2027-01-01 00:30")
        self.assertEqual(times.parse_time("Dec 31 23:50:01", new_year), utc("2026-12-31 22:50:01"))
        self.assertEqual(self.parse("Feb 29 10:00"), utc("2024-02-29 09:00"))

    def test_the_ambiguous_has_its_readings_named(self):
        self.refuses(
            self.parse,
            {
                "4 March 2026 or 3 April 2026; .* 2026-03-04 or 2026-04-03": [
                    *("03/04/2026", "03/04/2026 10:00", "03-04-2026 10:00", "3/4 10:00"),
                ],
                "26 December 2023 or 23 December 2026": ["23/12/26 10:00"],
                "-06:00 or -05:00 or [+]08:00": ["07:50 CST"],
                "[+]01:00, or CEST [(][+]02:00": ["2026-07-01 14:00 CET"],
                "add [+]02:00 or [+]01:00": ["2026-10-25 02:30"],
                "is a Wednesday": ["Thu Dec 23 07:50:01 2026"],
                "no time of day; .* '2026-12-22 14:30'": ["yesterday", "22.12.2026"],
            },
        )

    def test_nothing_is_made_up(self):
        wrong = ["", "14", "Dec 07:50", "2026-12 07:50", "31.02.2026 10:00", "7:5", "07:50 08:50"]
        wrong += [
            "07:50 CET EST",
            "07:50 +99",
            "07:50 Mars/Base",
            "last 07:50",
            "Dec 23 2026 5 7:50",
        ]
        self.refuses(self.parse, {"not a time": wrong})

    def test_a_day_will_do_for_the_end_of_a_span(self):
        found = reading.read("yesterday", NOW, None, takes_days=True)
        self.assertEqual(found.instant, utc("2026-12-21 23:00"))

    def test_a_time_to_come_does_not_blame_the_zone(self):
        self.assertEqual(times.parse_past("09:00:30", NOW), NOW + 30 * SECOND)
        for text, message in (
            (
                "23:50",
                "'23:50' has not yet come today, for it is now 2026-12-23 09:00:00 CET; for the "
                "day before, write 'yesterday 23:50'",
            ),
            ("today 3pm", "'today 3pm' is in the future, for it is now 2026-12-23 09:00:00 CET"),
        ):
            with self.assertRaises(InvalidValue) as raised:
                times.parse_past(text, NOW)
            self.assertEqual(str(raised.exception), message)


class Shown(InBerlin):
    def test_in_the_readers_zone(self):
        text = f"the oldest is from {times.format_time(STAMP + 1_234_000)}; so"
        self.assertEqual(times.localize(text), "the oldest is from 2026-12-23 07:50:01.002 CET; so")
        self.assertEqual(times.show(STAMP, UTC), "2026-12-23 06:50:01 UTC")

    def test_what_is_shown_can_be_typed_and_finds_the_same_point(self):
        names = ["Europe/Dublin", "Asia/Kathmandu", "Asia/Manila", "America/Sao_Paulo", "UTC"]

        @settings(derandomize=True, max_examples=300, deadline=None, database=None)
        @given(
            st.integers(NOW - 400 * DAY, NOW) | st.just(utc("2026-10-25 00:30")),
            st.none() | st.sampled_from(names).map(zoneinfo.ZoneInfo),
        )
        def check(instant, zone):
            typed = times.parse_time(times.show(instant, zone, exact=True), NOW, zone)
            self.assertTrue(0 <= typed - instant // 1000 * 1000 < MILLISECOND)

        check()

    def test_a_long_time_has_whole_units(self):
        spans = {0.25: "250 ms", 59.7: "1 min", 66: "1 min 6 s", 3600: "1 h", 93_700: "1 d 2 h"}
        self.assertEqual({s: units.format_span(s * SECOND) for s in spans}, spans)
