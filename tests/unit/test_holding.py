"""Reading one point for a long time, beside reclamation."""

import itertools
import unittest
from unittest import mock

from consnap_agent.errors import ConSnapError, UnknownPoint
from consnap_agent.files import viewer
from consnap_agent.reclaim.reclaimer import reclaim
from consnap_agent.reclaim.retention import Retention
from consnap_agent.store.lookup import FollowingReader
from tests.unit.fakes import StoreTest


class HoldingTest(StoreTest):
    def test_reclamation_keeps_the_point_and_its_reader_follows_the_data(self):
        self.fill(40)
        with self.store.holding(20):
            reader, files = FollowingReader(self.store, 20), set(self.backend.list("segments"))
            reclaim(self.store, Retention.parse("all:1ms"))
            self.assert_holds([20, 40])
            self.assertTrue(
                self.backend.list("packs") and files - set(self.backend.list("segments"))
            )
            for region in self.vm.data:
                expected = self.expected[20][region][: region.size]
                self.assertEqual(reader.read(region, 0, region.size), expected)
        reclaim(self.store, Retention.parse("all:1ms"))
        with self.assertRaises(UnknownPoint), self.store.holding(20):
            pass


class PaceTest(unittest.TestCase):
    def sent(self, bytes_a_second):
        """Of 100 pieces of 1 MB"""
        client, clock = mock.Mock(), itertools.count(step=10**6 / bytes_a_second)
        with mock.patch.object(viewer.time, "monotonic", clock.__next__):
            viewer.send_at_pace(client, itertools.repeat(bytes(10**6), 100))
        return client.send_bytes.call_count

    def test_a_slow_download_goes_on_and_a_trickle_is_ended(self):
        self.assertEqual(self.sent(21_000), 100)
        self.assertRaisesRegex(ConSnapError, "under 20.0 kB a second", self.sent, 10_000)
