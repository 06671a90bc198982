"""Files that pass their checksum and yet make no sense. Fuzzing found each kind."""

import math

from consnap_agent.errors import Damaged
from consnap_agent.progress import Progress
from consnap_agent.reclaim.reclaimer import reclaim
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store import documents, names, records
from consnap_agent.store.verify import verify
from tests.unit import fakes


class HostileStoreTest(fakes.StoreTest):
    def rewrite_record(self, slot, **fields):
        name = names.numbered(names.JOURNAL, 1)
        table = records.decode(self.backend.read(name)).copy()
        for field, value in fields.items():
            table[field][slot] = value
        self.backend.replace(name, records.encode(table))

    def test_a_record_with_an_impossible_field_is_damaged(self):
        for fields in ({"kind": 91}, {"pause_ms": math.nan}, {"taken_at": -1}, {"base": 3}):
            with self.subTest(fields):
                self.setUp()
                self.fill(3)
                self.rewrite_record(2, **fields)
                self.assert_holds([1, 2])
                self.assertEqual(verify(self.store).damaged_points, [3])

    def test_a_vast_id_does_not_make_verify_list_all_before_it(self):
        self.fill(1)
        self.rewrite_record(0, id=2**54)
        self.assertIn("a journal file is missing or cut", verify(self.store).problems)

    def test_a_manifest_with_a_vast_number_is_damaged(self):
        self.fill(5)
        reclaim(self.store, Retention.parse("all:1s"))
        manifest = documents.read(self.backend, names.MANIFEST)
        documents.write(self.backend, names.MANIFEST, manifest | {"next_number": 10**30})
        self.assertRaises(Damaged, reclaim, self.store, Retention.parse("all:1s"))

    def test_a_status_with_missing_or_odd_fields_reads_as_the_defaults(self):
        self.backend.replace(names.STATUS, documents.encode({"late": "x", "points": 3, "new": 1}))
        self.assertEqual(Progress.read(self.backend), Progress(points=3))
