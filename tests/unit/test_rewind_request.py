from unittest import mock

from consnap_agent import conf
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
    def test_a_point_that_is_due_to_go_stays_until_the_protection_has_answered(self):
        address, retention = Address("libvirt", "one"), Retention.parse("all:1ms")

        def pace(size):
            if not size and self.backend.is_locked(names.READERS_LOCK):
                raise _MustWait

        def protect(seconds):
            self.assertRaises(_MustWait, reclaim, self.store, retention, pace=pace)
            self.assert_holds([1, 2, 3])
            request = requests.take(self.backend)
            requests.answer(self.backend, request, Rewound(request.point, 4))

        with self.writer() as writer, mock.patch.object(requests.time, "sleep", protect):
            self.capture(writer, 3)
            Progress(address=str(address)).publish(self.backend)
            _, result = rewind_request.rewind(address, self.store, conf.load(), "1", print)
        self.assertEqual(result.target, 1)
        self.assertEqual(reclaim(self.store, retention, pace=pace).dropped, 2)
