import re
from pathlib import Path

import yaml

from consnap_agent.units import HOUR, SECOND
from nova_consnap.controller import following, metrics
from nova_consnap.db.tables import policies
from tests.unit.cloud_fakes import ALICE, ControllerTest

ALERTS = Path(__file__).parents[2] / "etc/prometheus/consnap-alerts.yaml"


class MetricsTest(ControllerTest):
    def setUp(self):
        super().setUp()
        self.report()
        self.protection = self.protect()

    def samples(self):
        return {
            family.name: family.samples for family in metrics.CloudCollector(self.cloud).collect()
        }

    def ages(self):
        return [round(each.value) for each in self.samples()["consnap_newest_point_age_seconds"]]

    def status(self):
        return self.protections.show(ALICE, self.protection["id"])["status"]

    def report_state(self, state):
        self.report(summary={"state": state, "newest_at": self.now - 60 * SECOND})

    def test_the_alert_rules_use_only_metrics_and_labels_that_exist(self):
        self.report(summary={"state": "blocked", "reason": "any"})
        self.cloud.db.write(lambda db: db.execute(policies.update().values(copy_target="far")))
        samples = self.samples()
        (group,) = yaml.safe_load(ALERTS.read_text())["groups"]
        for rule in group["rules"]:
            with self.subTest(rule["alert"]):
                used = [samples[name][0] for name in re.findall(r"consnap_\w+", rule["expr"])]
                self.assertTrue(used)
                lists = re.findall(r"\b(?:by|on) \((.*?)\)", rule["expr"])
                self.assertLessEqual(set(re.findall(r"\w+", str(lists))), set(used[0].labels))

    def test_a_protection_that_should_take_points_has_an_age(self):
        for state in ("protecting", "behind", "blocked", "starting"):
            with self.subTest(state):
                self.report_state(state)
                self.assertEqual((self.status(), self.ages()), (state, [60]))

    def test_without_a_point_the_age_counts_from_the_start(self):
        self.now += 30 * SECOND
        self.assertEqual((self.status(), self.ages()), ("starting", [30]))

    def test_the_age_grows_while_the_agent_is_silent(self):
        self.report()
        self.now += HOUR
        self.assertEqual((self.status(), self.ages()), ("unknown", [3600]))

    def test_a_stopped_server_has_no_age_even_once_its_agent_is_silent(self):
        self.report_state("idle")
        self.assertEqual((self.status(), self.ages()), ("idle", []))
        self.now += HOUR
        self.assertEqual((self.status(), self.ages()), ("unknown", []))

    def test_a_suspended_protection_has_no_age(self):
        self.report()
        self.protections.update(ALICE, self.protection["id"], {"suspended": True})
        self.assertEqual((self.status(), self.ages()), ("suspended", []))

    def test_an_ended_protection_has_no_age(self):
        self.nova.delete_server(self.protection["server_id"])
        self.report(doubtful=[self.protection["server_id"]])
        self.now += 3 * SECOND
        following.follow_the_doubtful(self.cloud)
        self.assertEqual((self.status(), self.ages()), ("ended", []))
