"""The first release's database and messages. What they hold is written out here, as it was."""

import tempfile
from pathlib import Path

import sqlalchemy as sa
from alembic import autogenerate, command
from alembic.runtime.migration import MigrationContext

from consnap_agent.service import messages, reclaim_job
from consnap_agent.service.pool import Pool
from consnap_agent.store.writer import Writer
from consnap_agent.units import SECOND
from nova_consnap.controller import rooms
from nova_consnap.db import migration, tables
from tests.unit import fakes
from tests.unit.cloud_fakes import ADMIN, ALICE, ControllerTest

GB = 10**9
ID, SERVER, POLICY, RESTORE = (f"00000000-0000-7000-8000-00000000001{n}" for n in range(4))
STORE = f"{ID}.0"
EXTENT = {"size": 60 * GB, "oldest_at": 1, "newest_at": 2, "newest_id": 7}
ROWS = {
    "policies": {"id": POLICY, "project_id": "alpha", "name": "Ünï😀", "revision": 3}
    | {"interval": SECOND, "retention": "all:1h", "io_limit": 10**6, "max_size": 50 * GB},
    "quotas": {"project_id": "alpha", "protections": 3, "bytes": 80 * GB, "changes": 5}
    | {"min_interval_ms": None},
    "services": {"host": "a", "pool_id": "pool", "version": "1", "abilities": {"engine": "auto"}}
    | {"capacity": 9, "free": 8, "sent_at": 1, "seen_at": 1, "up_until": 2**62},
    "protections": {"id": ID, "project_id": "alpha", "server_id": SERVER, "name": "web"}
    | {"held_server_id": SERVER, "policy_id": POLICY, "suspended": False, "generation": 4}
    | {"server_deleted": False, "host": "a", "store": STORE, "created_at": 1, "check_at": None}
    | {"details": {"networks": {}, "security_groups": ["open"]}},
    "stores": {"name": STORE, "protection_id": ID, "number": 0, "pool_id": "pool", **EXTENT}
    | {"closed_at": None, "state": "protecting", "reason": "", "engine": "cow", "pause": 1}
    | {"achieved_interval": 1, "reclaimed_at": 1, "reclaimed_size": 60 * GB, "reclaim_error": ""},
    "leases": {"store": STORE, "token": "t", "host": "a", "pool_id": "pool", "expires_at": 9},
    "restores": {"id": RESTORE, "project_id": "alpha", "protection_id": ID, "point_id": 5}
    | {"point_taken_at": 1, "in_place": True, "server_id": SERVER, "host": "a", "phase": "done"}
    | {"method": "rewind", "reason": "", "undo_point_id": 6, "reboots": 0, "rebooted_at": 0}
    | {"created_at": 1, "advanced_at": 2, "finished_at": 2},
}


class UpgradingTest(ControllerTest):
    def setUp(self):
        super().setUp()
        with self.cloud.db.transaction() as db:
            tables.metadata.drop_all(db)
            db.execute(sa.text("DROP TABLE alembic_version"))
        alembic = migration._config()
        with self.cloud.db.transaction() as alembic.attributes["connection"]:
            command.upgrade(alembic, "0001")
        self.first = sa.MetaData()
        with self.cloud.db.transaction() as db:
            self.first.reflect(db)
            for name, row in ROWS.items():
                db.execute(self.first.tables[name].insert().values(row))
        self.before = self.first_columns()
        self.assertIn("db sync", migration.problem(self.cloud.db))
        migration.sync(self.cloud.db)

    def first_columns(self):
        with self.cloud.db.transaction() as db:
            queries = {name: self.first.tables[name].select() for name in ROWS}
            queries["turns"] = self.first.tables["turns"].select().filter_by(name="reclamation")
            return {name: db.execute(query).all() for name, query in queries.items()}

    def test_the_database_upgrades_whole_and_to_the_schema_of_the_code(self):
        self.assertEqual(self.first_columns(), self.before)
        with self.cloud.db.transaction() as db:
            context = MigrationContext.configure(db)
            self.assertEqual(autogenerate.compare_metadata(context, tables.metadata), [])
        shown = self.protections.show(ALICE, ID)
        self.assertEqual((shown["policy_name"], shown["newest_point_id"]), ("Ünï😀", 7))
        self.assertEqual(self.restores.show(ALICE, RESTORE)["status"], "succeeded")
        self.assertEqual(self.quotas.show(ADMIN, "alpha")["usage"]["stored_bytes"], 60 * GB)

    def test_its_protections_get_their_rooms_and_an_old_agent_stays_up_to_date(self):
        rooms.review(self.cloud)
        self.assertEqual(self.agents.assigned["a"][0]["room"], 80 * GB)
        self.agents.casts.clear()
        self.report(sizes={ID: 60 * GB})
        self.assertEqual(self.agents.casts, [])
        shown = self.protections.show(ALICE, ID)
        self.assertEqual((shown["status"], shown["cause"]), ("limited", "cap_too_small"))
        self.report(summary={"state": "blocked", "reason": "words alone"})
        self.assertEqual(self.protections.show(ALICE, ID)["cause"], "other")

    def test_an_old_controller_can_take_what_a_new_agent_says_and_the_reverse(self):
        # A server refuses a later version than its own, and a controller stores an extent's keys.
        self.assertEqual(messages.RPC_VERSION, "1.0")
        folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        pool = Pool(folder / "pool")
        pool.identify(folder / "memory")
        with Writer(pool.store(STORE), fakes.VM) as writer:
            fakes.FakeVm().capture(writer)
        job = {"store": STORE, "token": "t", "retention": "all:1h", "max_size": 1}
        result = reclaim_job.run(pool, job | {"age": None, "delete": False}, 0)
        self.assertEqual((result["error"], result["extent"].keys()), ("", EXTENT.keys()))

        assignment = {"store": STORE, "host": "a", "generation": 1}
        self.assertTrue(pool.claim(assignment) and pool.claim(assignment | {"room": 5}))
        self.assertEqual(pool.label(STORE), assignment)
