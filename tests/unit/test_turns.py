import contextlib
import tempfile
import threading
import time
import unittest

from consnap_agent import turns


class TurnsTest(unittest.TestCase):
    def setUp(self):
        self.folder = self.enterContext(tempfile.TemporaryDirectory())
        self.turn = self.enterContext(contextlib.closing(turns.Turn(self.folder, "server")))

    def test_nova_says_that_it_waits_and_then_keeps_the_engine_out(self):
        entered, done = threading.Event(), threading.Event()

        def nova():
            with turns.taken(self.folder, "server", 600):
                entered.set()
                done.wait()

        thread = threading.Thread(target=nova, daemon=True)
        with self.turn.take() as is_ours:
            self.assertEqual((is_ours, self.turn.is_wanted()), (True, False))
            thread.start()
            while not self.turn.is_wanted():
                time.sleep(0.01)
            self.assertFalse(entered.is_set())
        entered.wait()
        with self.turn.take() as is_ours:
            self.assertFalse(is_ours)
        done.set()
        thread.join()
        with self.turn.take() as is_ours:
            self.assertEqual((is_ours, self.turn.is_wanted()), (True, False))

    def test_nova_goes_ahead_of_a_stuck_engine_and_where_there_is_none(self):
        with self.turn.take(), turns.taken(self.folder, "server", 0):
            self.assertTrue(self.turn.is_wanted())
        with turns.taken(self.folder, "another", 600):
            self.assertFalse(self.turn.is_wanted())
