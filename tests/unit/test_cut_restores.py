"""Each party of a restore in place is killed at each of its steps."""

import contextlib
import itertools
import tempfile
import unittest

from consnap_agent.service.nova_driver import fill_notice, presence
from nova_consnap.virt import guard
from tests.unit.restore_fakes import NEW, OLD, Node

# After these, the restore is still wanted and can still be done.
PASSING = (Node.kill_job, Node.kill_qemu, Node.kill_libvirtd, Node.kill_nova, Node.crash)
LASTING = (Node.kill_controller, Node.crash_and_give_up, Node.break_disk)


@contextlib.contextmanager
def new_node(is_running):
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        yield Node(stack, folder, is_running)


class CutRestoresTest(unittest.TestCase):
    def at_each_step(self, faults, check, prepare=lambda node: None, running=(True, False)):
        for fault, is_running in itertools.product(faults, running):
            for step in itertools.count(1):
                with new_node(is_running) as node:
                    prepare(node)
                    node.faults = {node.steps + step: fault}
                    try:
                        check(node, node.restore(1))
                    except AssertionError as error:
                        error.add_note(f"{fault.__name__} at {step}, running: {is_running}")
                        raise
                    if node.faults:
                        self.assertGreater(step, 8)
                        break

    def assert_can_be_undone(self, node, state):
        node.is_disk_failing, node.faults = False, dict.fromkeys(node.faults, lambda node: None)
        self.assertEqual(node.restore(state["undo_point"])["phase"], "done")
        self.assertEqual((node.disk, node.metadata, node.domain.is_paused), (NEW, {}, False))

    def assert_restored(self, node, state):
        self.assertEqual((state["phase"], state["disks"]), ("done", "restored"), state)
        self.assertEqual((node.disk, node.metadata), (OLD, {}))
        self.assertEqual(node.points[state["undo_point"] - 1].disk, NEW)
        self.assertLessEqual(
            {path.name for path in node.folder.iterdir()}, {presence.NAME, fill_notice.SIGN}
        )

    def assert_truthful(self, node, state):
        """`mixed` is also said of a load that was cut short just before or after its writes."""
        if state["disks"] != "mixed":
            self.assertEqual(node.disk, {"unchanged": NEW, "restored": OLD}[state["disks"]])
        self.assertEqual(guard.is_up(node.metadata), state["disks"] == "mixed")
        self.assertFalse([point for point in node.points if len(set(point.disk)) > 1])
        if state["disks"] != "unchanged":
            left = node.faults
            self.assert_can_be_undone(node, state)
            node.faults = left

    def test_a_restore_that_is_still_wanted_succeeds(self):
        self.at_each_step(PASSING, self.assert_restored)

    def test_one_that_fails_says_what_the_disks_hold_and_can_be_undone(self):
        self.at_each_step(LASTING, self.assert_truthful)

    def test_an_instant_one_is_under_guard_until_all_is_loaded(self):
        def instantly(node):
            node.is_instant = True

        def check(node, state):
            if state["phase"] == "done":
                self.assert_restored(node, state)
                return
            self.assertEqual(guard.is_up(node.metadata), state["disks"] == "mixed")
            if state["disks"] != "mixed":
                self.assertEqual(node.disk, {"unchanged": NEW, "restored": OLD}[state["disks"]])
            if state["disks"] != "unchanged":
                left, node.is_instant = node.faults, False
                self.assert_can_be_undone(node, state)
                node.faults = left

        harmless = Node.kill_job, Node.kill_libvirtd, Node.kill_nova
        self.at_each_step(harmless, self.assert_restored, instantly)
        self.at_each_step((Node.kill_qemu, Node.crash, *LASTING), check, instantly)

    def test_a_second_restore_over_mixed_disks_never_takes_them_for_sound(self):
        def mix(node):
            node.faults = {
                step: lambda node: node.is_mixed() and node.crash_and_give_up()
                for step in range(100)
            }
            self.assertEqual(node.restore(1)["disks"], "mixed")
            self.assertTrue(node.is_mixed())

        def check(node, state):
            self.assertNotEqual(state["disks"], "unchanged")
            self.assertEqual(guard.is_up(node.metadata), state["disks"] == "mixed")
            self.assertFalse([point for point in node.points if len(set(point.disk)) > 1])
            if state["undo_point"]:
                self.assertEqual(node.points[state["undo_point"] - 1].disk, NEW)

        self.at_each_step((Node.kill_qemu, Node.crash, *LASTING), check, mix, running=[True])

    def test_without_the_driver_nothing_is_touched_or_rebooted(self):
        for is_running in (True, False):
            with new_node(is_running) as node:
                node.nova_back_at = float("inf")
                state = node.restore(1)
                self.assertEqual((state["phase"], state["disks"]), ("failed", "unchanged"))
                self.assertIn("lacks ConSnap's driver", state["reason"])
                self.assertEqual((node.disk, node.last_domain, len(node.points)), (NEW, 1, 1))

    def test_the_driver_is_missed_once_it_cannot_read_the_folder(self):
        with new_node(is_running=True) as node:
            folder = str(node.folder)
            self.assertEqual(presence.fault(folder, grace_seconds=0), presence.FAULT)
            node.wait(1)
            self.assertEqual(presence.fault(folder, grace_seconds=0), "")
            moved = node.folder.rename(node.folder.with_name("elsewhere"))
            node.wait(1)
            self.assertEqual(presence.fault(str(moved)), "")
            self.assertEqual(presence.fault(str(moved), grace_seconds=0), presence.FAULT)

    def test_a_host_that_comes_back_cannot_lift_a_later_restores_guard(self):
        metadata = {}
        for restore_id in ("first", "second"):
            guard.obey(metadata, restore_id, "writing", guest_runs=False)
        self.assertFalse(guard.obey(metadata, "first", "restored", guest_runs=False))
        self.assertFalse(guard.obey(metadata, "second", "unchanged", guest_runs=False))
        self.assertTrue(guard.obey(metadata, "second", "restored", guest_runs=False))
        self.assertEqual(metadata, {})
