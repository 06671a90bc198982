import contextlib
import os
import unittest
from unittest import mock

from consnap_agent import phases
from consnap_agent.timer import Timer


class TimerTest(unittest.TestCase):
    def starts(self, durations, not_before=0):
        """Run epochs of these lengths at an interval of 100, waking 3 late each time."""
        now = 1000
        timer = Timer(100, lambda: now)
        starts = []
        for duration in durations:
            now += duration
            starts.append(tuple(timer.next_start(not_before)))
            now = starts[-1][0] + 3
        return starts

    def test_no_drift(self):
        self.assertEqual(self.starts([37] * 10000)[-1], (1000 + 10000 * 100, False))

    def test_an_overrun_makes_one_epoch_late_and_no_burst_follows(self):
        self.assertEqual(
            self.starts([10, 350, 10, 10]),
            [(1100, False), (1453, True), (1500, False), (1600, False)],
        )

    def test_epochs_that_always_overrun_follow_each_other(self):
        self.assertEqual(self.starts([150, 150]), [(1150, True), (1303, True)])

    def test_ticks_keep_their_phase_whenever_the_timer_starts(self):
        for now in (1000, 1024, 1026, 1099):
            start = Timer(100, lambda now=now: now, phase=0.25).next_start()
            self.assertEqual((start.at % 100, now < start.at <= now + 100), (25, True))

    def test_the_protections_of_a_host_spread_over_the_interval(self):
        # A name of its own, so that protections that are running do not count
        self.enterContext(mock.patch.object(phases, "_NAME", f"consnap-test-{os.getpid()}"))
        with contextlib.ExitStack() as stack:
            with phases.claim() as first:
                rest = [stack.enter_context(phases.claim()) for _ in range(7)]
            self.assertEqual(sorted([first, *rest]), [n / 8 for n in range(8)])
            self.assertEqual(stack.enter_context(phases.claim()), first)

    def test_pacing_delays_an_epoch(self):
        self.assertEqual(self.starts([10, 10], not_before=1240), [(1240, True), (1300, False)])
