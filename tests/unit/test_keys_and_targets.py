"""The controller's part in keys and copies."""

import uuid
from unittest import mock

from consnap_agent.copies.targets.address import Address
from consnap_agent.reclaim.retention import Retention
from consnap_agent.service.refusals import Conflict, NotFound, Unavailable
from consnap_agent.units import DAY, HOUR, MINUTE, SECOND
from nova_consnap.conf.copies import Target
from nova_consnap.controller import following
from nova_consnap.controller.copies import scheduling
from nova_consnap.controller.keys import changing, keeping
from tests.unit.cloud_fakes import ADMIN, ALICE, ControllerTest

ABLE = {"encryption": True, "copies": True}


class FakeKeyManager:
    encrypts = is_configured = True

    def __init__(self):
        self.secrets = {}

    def store(self, key):
        self.secrets[secret_id := str(uuid.uuid4())] = key
        return secret_id

    def delete(self, secret_id):
        del self.secrets[secret_id]

    @property
    def fingerprints(self):
        return [key.fingerprint for key in self.secrets.values()]


class KeysAndTargetsTest(ControllerTest):
    def setUp(self):
        super().setUp()
        self.manager = FakeKeyManager()
        far = Target("far", Address.parse("s3://b/p"), Retention.parse("1m:1d"), DAY, 0, "")
        vars(self.cloud).update(key_manager=self.manager, targets={"far": far})
        self.report(abilities=ABLE)
        self.policy_id = self.policy(copy_target="far")["id"]
        self.protection_id = self.protect(policy_id=self.policy_id)["id"]
        (self.key,) = self.manager.fingerprints

    def round(self, after=2 * MINUTE, newest_id=9, **report):
        """Return the copies' jobs."""
        self.now += after
        self.report(summary={"key": self.key, "newest_id": newest_id}, abilities=ABLE, **report)
        self.agents.casts.clear()
        scheduling.run_round(self.cloud)
        keeping.destroy_those_due(self.cloud)
        return [job for _, _, args in self.agents.casts for job in args["jobs"]]

    def finish(self, job, newest_id=9, **changes):
        extent = {"size": 5, "oldest_at": 1, "newest_at": self.now, "newest_id": newest_id}
        result = {"id": job["id"], "token": job["token"], "deleted": False, "error": ""}
        result |= {"extent": extent, "locked_until": self.now + DAY, "key": job["key"]}
        self.reports.copied(None, result | changes)

    def causes(self):
        return [
            each["cause"] for each in self.protections.show(ALICE, self.protection_id)["warnings"]
        ]

    def test_a_copy_gets_a_round_when_its_store_has_grown_and_hourly_for_its_locks(self):
        (job,) = self.round()
        self.assertEqual(job["copy"]["location"], f"s3://b/p/{self.protection_id}.0")
        self.finish(job)
        self.assertEqual(self.round(), [])
        (job,) = self.round(newest_id=10)
        self.finish(job, 10)
        self.assertEqual(len(self.round(HOUR, 10)), 1)

    def test_a_lease_holds_while_it_is_renewed_and_is_given_anew_when_it_is_not(self):
        (job,) = self.round()
        for _ in range(10):
            self.assertEqual(self.round(leases=[job["token"]]), [])
        (again,) = self.round(10 * MINUTE)
        self.assertNotEqual(again["token"], job["token"])

    def test_a_host_works_on_a_few_at_a_time(self):
        self.quotas.update(ADMIN, "alpha", {"protections": -1, "bytes": -1})
        for _ in range(5):
            self.protect(policy_id=self.policy_id)
        first = self.round()
        self.assertEqual(len(first), 4)
        for job in first:
            self.finish(job)
        self.assertEqual(len(self.round(10 * SECOND)), 2)

    def test_a_failure_and_a_lag_are_warnings_and_only_an_admin_sees_the_error(self):
        self.finish(*self.round(), error="s3://b/p is on fire")
        self.assertIn("copy_failed", self.causes())
        self.assertNotIn("s3://", str(self.protections.show(ALICE, self.protection_id)))
        self.assertIn("on fire", self.protections.show(ADMIN, self.protection_id)["copy"]["error"])
        self.finish(*self.round())
        self.assertNotIn("copy_failed", self.causes())
        self.round(HOUR, 10)
        self.assertIn("copy_behind", self.causes())

    def test_a_deleted_protections_key_and_copy_stay_until_the_lock_has_lapsed(self):
        self.finish(*self.round())
        self.protections.delete(ALICE, self.protection_id)
        self.assertEqual((self.round(DAY - HOUR), self.manager.fingerprints), ([], [self.key]))
        (job,) = self.round(2 * HOUR)
        self.assertEqual((job["delete"], self.manager.fingerprints), (True, []))
        self.assertRaises(NotFound, self.keys.fetch, None, self.key, "")

    def test_a_deleted_server_keeps_its_key(self):
        self.nova.delete_server(self.protections.show(ALICE, self.protection_id)["server_id"])
        for _ in range(2):
            self.now += DAY
            following.doubt_the_unwatched(self.cloud)
            following.follow_the_doubtful(self.cloud)
        self.assertEqual(self.protections.show(ALICE, self.protection_id)["status"], "ended")
        self.round()
        self.assertEqual(self.manager.fingerprints, [self.key])

    def test_an_old_key_stays_until_the_store_the_copy_and_its_locks_are_done_with_it(self):
        self.finish(*self.round())
        list(changing.give_new_keys(self.cloud, [], to_clear_ones=False))
        old, new = self.manager.fingerprints
        (job,) = self.round(2 * DAY)
        self.assertEqual(self.manager.fingerprints, [old, new])
        self.key = new
        self.round(leases=[job["token"]])
        self.assertEqual(self.manager.fingerprints, [old, new])
        self.finish(job)
        self.round()
        self.assertEqual(self.manager.fingerprints, [new])

    def test_nothing_is_protected_in_clear_and_a_refusal_leaves_no_key(self):
        self.report("old")
        with self.assertRaisesRegex(Conflict, "cannot encrypt"):
            self.protect("old")
        with mock.patch.object(self.manager, "store", side_effect=Unavailable("down")):
            self.assertRaises(Unavailable, self.protect)
        self.round(SECOND)
        self.assertEqual(self.manager.fingerprints, [self.key])
