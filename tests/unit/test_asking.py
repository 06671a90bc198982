"""Asking a running protection for something, while reclamation would drop the point."""

from unittest import mock

from consnap_agent import conf, on_demand
from consnap_agent.monitors.address import Address
from consnap_agent.progress import Progress
from consnap_agent.reclaim.reclaimer import reclaim
from consnap_agent.reclaim.retention import Retention
from consnap_agent.restore import requests, rewind_request
from consnap_agent.restore.rewind import Rewound
from consnap_agent.store import names
from tests.unit import fakes


class _MustWait(Exception):
    pass


class AskingTest(fakes.StoreTest):
    def keep_only_the_newest(self):
        def pace(size):
            if not size and self.backend.is_locked(names.READERS_LOCK):
                raise _MustWait

        reclaim(self.store, Retention.parse("all:1ms"), pace=pace)

    def test_a_rewinds_point_stays_until_the_protection_has_answered(self):
        address = Address("libvirt", "one")

        def protect(seconds):
            self.assertRaises(_MustWait, self.keep_only_the_newest)
            self.assert_holds([1, 2, 3])
            request = requests.take(self.backend)
            requests.answer(self.backend, request, Rewound(request.point, 4))

        with self.writer() as writer, mock.patch("time.sleep", protect):
            self.capture(writer, 3)
            Progress(address=str(address)).publish(self.backend)
            _, result = rewind_request.rewind(address, self.store, conf.load(), "1", print)
        self.assertEqual(result.target, 1)
        self.keep_only_the_newest()
        self.assert_holds([3])

    def test_a_point_on_demand_stays_while_its_asker_could_pin_it(self):
        def protect(seconds):
            self.assertTrue(on_demand.take_wish(self.backend))
            self.capture(writer)

        with self.writer() as writer, mock.patch("time.sleep", protect):
            self.capture(writer)
            with (
                mock.patch("time.time_ns", lambda: self.vm.now + 1),
                on_demand.ask(self.store, 60) as (_, point),
            ):
                self.capture(writer)
                self.assertRaises(_MustWait, self.keep_only_the_newest)
                self.assert_holds([1, 2, 3])
        self.assertEqual(point.id, 2)
        self.keep_only_the_newest()
        self.assert_holds([3])
