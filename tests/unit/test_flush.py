import unittest

from consnap_agent.flush import FlushController, FlushMode
from consnap_agent.units import MILLISECOND, SECOND

MB = 10**6


class FlushTest(unittest.TestCase):
    def suspensions(self, mode, guest_rate, flush_ms=2, obey=True):
        """Return T_suspend in ms for three slices of 1 MB, under an allowance of 50 MB/s."""
        now = SECOND
        controller = FlushController(mode, 50 * MB, slice_size=MB, clock=lambda: now)

        def guest_total():
            return guest_rate * now // SECOND

        controller.observe_guest(guest_total)
        now += SECOND
        result = []
        for _ in range(3):
            started = now
            self.assertFalse(controller.add(MB // 2, started))
            self.assertEqual(controller.add(MB // 2, started), mode != FlushMode.OFF)
            now += flush_ms * MILLISECOND
            controller.observe_guest(guest_total)
            suspension = controller.end_slice()
            result.append(round(suspension / MILLISECOND))
            now += suspension * obey
        return result

    def test_adaptive_uses_what_the_guest_leaves(self):
        self.assertEqual(self.suspensions(FlushMode.ADAPTIVE, 0), [18] * 3)
        self.assertEqual(self.suspensions(FlushMode.ADAPTIVE, 32 * MB), [98] * 3)

    def test_adaptive_keeps_a_floor(self):
        for guest_rate in (50 * MB, 500 * MB):
            self.assertEqual(self.suspensions(FlushMode.ADAPTIVE, guest_rate), [398] * 3)

    def test_a_guest_that_was_crowded_out_gets_the_allowance_back(self):
        now, total = SECOND, 0
        controller = FlushController(FlushMode.ADAPTIVE, 50 * MB, clock=lambda: now)
        controller.observe_guest(lambda: total)
        for left_to_the_guest in [10 * MB] + [None] * 10:
            now += SECOND
            total += left_to_the_guest or 50 * MB - controller.available_rate
            controller.observe_guest(lambda total=total: total)
        self.assertEqual(controller.available_rate, 2.5 * MB)

    def test_a_guest_that_forced_slices_slow_keeps_its_share_until_they_are_paid_for(self):
        now, total = SECOND, 0
        controller = FlushController(FlushMode.ADAPTIVE, 50 * MB, clock=lambda: now)
        controller.observe_guest(lambda: total)
        available = []
        for guest_mb, forced_mb in ((32, 25), (8, 0), (50, 0), (8, 0)):
            now, total = now + SECOND, total + guest_mb * MB
            controller.observe_guest(lambda total=total: total)
            available.append(controller.available_rate / MB)
            controller.add(forced_mb * MB, now)
            controller.end_slice()
        self.assertEqual(available, [10, 10, 2.5, 40])

    def test_an_epochs_first_slice_says_nothing_of_what_the_guest_wants(self):
        now = SECOND
        controller = FlushController(FlushMode.ADAPTIVE, 50 * MB, clock=lambda: now)
        controller.observe_guest(lambda: 0)
        now += SECOND
        controller.observe_guest(lambda: 32 * MB)
        controller.add(MB, now)
        now += SECOND
        controller.observe_guest(lambda: 40 * MB)
        self.assertEqual(controller.available_rate, 10 * MB)

    def test_fixed_ignores_the_guest(self):
        self.assertEqual(self.suspensions(FlushMode.FIXED, 40 * MB), [18] * 3)

    def test_off_never_suspends(self):
        self.assertEqual(self.suspensions(FlushMode.OFF, 40 * MB), [0] * 3)

    def test_a_slow_flush_needs_no_suspension(self):
        self.assertEqual(self.suspensions(FlushMode.FIXED, 0, flush_ms=30), [0] * 3)

    def test_slices_that_could_not_wait_are_paid_for_later(self):
        self.assertEqual(self.suspensions(FlushMode.FIXED, 0, obey=False), [18, 36, 54])
