import json
import unittest
from datetime import UTC
from pathlib import Path

from werkzeug import Request

from consnap_agent import times, units
from consnap_agent.service.refusals import Invalid
from nova_consnap.api import microversions, openapi, validation
from nova_consnap.api.rate import RateLimiter
from nova_consnap.api.routes import ROUTES
from nova_consnap.api.schemas import policies, restores

DOCS = Path(__file__).parents[2] / "docs"


class RateTest(unittest.TestCase):
    def test_a_burst_then_the_rate_and_refusals_cost_nothing(self):
        now = 0
        limiter = RateLimiter(2, 3, lambda: now)
        self.assertEqual([limiter.admit("a") for _ in range(5)], [0, 0, 0, 0.5, 0.5])
        self.assertEqual(limiter.admit("b"), 0)
        now = 1
        self.assertEqual([limiter.admit("a") for _ in range(3)], [0, 0, 0.5])


class BodyTest(unittest.TestCase):
    def test_what_is_wrong_is_named(self):
        request = Request.from_values(content_type="application/json; charset=utf-8")
        for data, cause in (
            (b"", "not valid JSON"),
            (b"\xff\xfe\xfd", "not valid JSON"),
            (b"[" * 5000, "not valid JSON"),
            (b'{"policy": {"max_size": 1' + b"0" * 5000 + b"}}", "not valid JSON"),
            (b'{"policy": {"name": "a", "name": "b"}}', "twice"),
            (b'{"policy": {}}', "any of .*name, interval"),
            (b'{"policy": {"name": " "}}', "policy.name: expected a name"),
            (b'{"policy": {"name": "a\\u0000"}}', "control character"),
            (b'{"policy": {"name": "\\ud800"}}', "control character"),
            (b'{"policy": {"max_size": 1e9}}', "policy.max_size"),
            (b'{"policy": {"max_size": true}}', "policy.max_size"),
            (b'{"policy": {"intervall": "1s"}}', "intervall"),
        ):
            with self.subTest(data[:40]), self.assertRaisesRegex(Invalid, cause):
                validation.body(request, data, policies.UPDATE)


class TextTest(unittest.TestCase):
    def test_an_interval_is_shown_so_that_it_reads_back_the_same(self):
        for text in ("100ms", "10.5ms", "1500ms", "90s", "1min", "36h", "1d", "10.000001ms"):
            self.assertEqual(units.exact_duration(units.parse_duration(text)), text)

    def test_a_time_without_a_zone_can_be_read_as_utc(self):
        now = times.parse_time("2026-05-01T23:00:00Z", 0)
        for text in ("2026-05-01 14:30", "14:30", "16:30+02:00"):
            read = times.parse_time(text, now - 5 * units.HOUR, UTC)
            self.assertEqual(times.format_time(read), "2026-05-01T14:30:00.000000+00:00")


class DescriptionTest(unittest.TestCase):
    def test_each_version_has_its_own_fields_of_a_restore(self):
        reply = {"restore": dict.fromkeys(["id", "disk", "instant", "from_copy", "undone_by"])}
        for count, version in enumerate(microversions.VERSIONS, 1):
            shown = microversions.as_of(version, reply, restores.ONE)["restore"]
            self.assertEqual(list(shown), list(reply["restore"])[:count])

    def test_the_published_description_and_the_reference_are_the_apis(self):
        self.assertEqual(json.loads((DOCS / "openapi.json").read_text()), openapi.description())
        reference = (DOCS / "api.md").read_text()
        for route in ROUTES:
            self.assertIn(f"`{route.method} {route.path}`", reference)
