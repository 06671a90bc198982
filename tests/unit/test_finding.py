"""Guests' names, archives that lie, and the two searches."""

import io
import os
import tarfile
import tempfile
import unittest
from pathlib import Path
from xml.etree import ElementTree

from hypothesis import given, settings
from hypothesis import strategies as st

from consnap_agent.bisection import search
from consnap_agent.bisection.isolation import Isolated
from consnap_agent.bisection.search import Verdict
from consnap_agent.domain_xml import Definition
from consnap_agent.errors import ConSnapError, InvalidValue, Unsupported
from consnap_agent.files import paths, saving, versions, volumes
from consnap_agent.files.slots import Slots
from consnap_agent.files.volumes import Disk, Volume

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
_PIECES = [
    b"\\",
    b"x",
    b"5c",
    b"ff",
    b"2d",
    b"0a",
    b"\xff",
    b"\n",
    b" ",
    "é\u202e".encode(),
    b"\xc3",
]


class Names(unittest.TestCase):
    @seeded
    @given(st.lists(st.sampled_from(_PIECES), min_size=1).map(b"".join))
    def test_any_name_shows_as_printable_text_that_leads_back_to_it(self, name):
        text = paths.shown(b"/" + name)
        self.assertTrue(text.isprintable())
        self.assertEqual(paths.parse(text), b"/" + name)

    def test_what_people_type(self):
        for text, path in {
            "etc//./hosts/": b"/etc/hosts",
            "": b"/",
            r"C:\Users\a b": b"/Users/a b",
            r"/a\x2db": rb"/a\x2db",
            os.fsdecode(b"/\xff"): b"/\xff",
        }.items():
            self.assertEqual(paths.parse(text), path)
        for text in (r"/\x00", "/a" * 3000, "\ud800"):
            self.assertRaises(InvalidValue, paths.parse, text)


def _archive(*members):
    """Each is a name, with a file's bytes, None for a folder, or a link's type and target."""
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as archive:
        for name, what in members:
            member = tarfile.TarInfo(name)
            member.mode = 0o6777
            if isinstance(what, bytes):
                member.size = len(what)
            else:
                member.type, member.linkname = what or (tarfile.DIRTYPE, "")
            archive.addfile(member, io.BytesIO(what) if member.size else None)
    return data.getvalue()


class Saving(unittest.TestCase):
    def setUp(self):
        self.top = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (self.top / "outside").mkdir()
        (self.top / "outside/kept").write_text("kept")

    def save(self, data):
        saving.save([data], b"/a", self.top / "out")

    def test_no_name_or_link_writes_outside(self):
        outside = self.top / "outside"
        link = tarfile.SYMTYPE, str(outside)
        for members in (
            [("a/../../../outside/new", b"x")],
            [(f"{outside}/new", b"x")],
            [("other", b"x")],
            [("a/link", link), ("a/link/new", b"x")],
            [("a/link", link), ("a/link", None), ("a/link/new", b"x")],
            [("a/link", (tarfile.SYMTYPE, f"{outside}/kept")), ("a/link", b"x")],
        ):
            with self.subTest(members):
                self.assertRaises(ConSnapError, self.save, _archive(("a", None), *members))
                self.assertEqual(os.listdir(self.top / "out"), [])
                self.assertEqual([p.read_text() for p in outside.iterdir()], ["kept"])

    def test_hard_links_devices_and_dangerous_bits_are_left_out(self):
        hard = "a/hard", (tarfile.LNKTYPE, f"{self.top}/outside/kept")
        self.save(_archive(("a", None), hard, ("a/dev", (tarfile.CHRTYPE, "")), ("a/b", b"x")))
        (file,) = (self.top / "out/a").iterdir()
        self.assertEqual((file.name, file.stat().st_mode & 0o7777), ("b", 0o775))

    def test_an_archive_that_ends_early_saves_nothing(self):
        data = _archive(("a", None), ("a/b", b"x" * 1024), ("a/c", b"y"))
        for size in (0, 512, 1100, 2048, 3072):
            self.assertRaisesRegex(ConSnapError, "broke off", self.save, data[:size])
            self.assertEqual(os.listdir(self.top / "out"), [])


class Sources(unittest.TestCase):
    def test_a_devices_name_finds_its_disk_across_gaps_and_buses(self):
        disks = [Disk("s", "sda"), Disk("a", "vda"), Disk("c", "vdc")]
        found = [Volume(b"", disk.id, {"LABEL": "a b"}, disk, "1") for disk in disks]
        for source, names in {
            "/dev/vda1": "a",
            "/dev/vdc1": "c",
            "/dev/vdb1": "c",
            "/dev/sda1": "s",
            "/dev/vda": "",
            "/dev/vdd1": "",
            "UUID=": "",
            'LABEL="a b"': "sac",
        }.items():
            named = volumes.named(found, source, disks)
            self.assertEqual("".join(each.name for each in named), names, source)


class Bounds(unittest.TestCase):
    def test_a_project_gives_up_its_own_first_and_a_busy_one_stays(self):
        slots = Slots(Path(self.enterContext(tempfile.TemporaryDirectory())), 3, 2)
        held, idle = {}, set()

        def end(slot):
            return slot.name in idle and not os.close(held.pop(slot.name))

        def take(name):
            with slots.changing():
                held[name] = slots.take(name, name[0], end)

        for name in ("b1", "a1", "a2"):
            take(name)
        self.assertRaisesRegex(ConSnapError, "the host has 3", take, "b2")
        idle |= {"b1"}
        self.assertRaisesRegex(ConSnapError, "the project has 2", take, "a3")
        idle |= {"a2"}
        take("a3")
        self.assertEqual(held.keys(), {"b1", "a1", "a3"})
        take("c1")
        self.assertEqual(held.keys(), {"a1", "a3", "c1"})
        for descriptor in held.values():
            os.close(descriptor)


class Searches(unittest.TestCase):
    @seeded
    @given(st.lists(st.integers(1, 300), min_size=1, max_size=8), st.integers(1, 8))
    def test_versions_that_never_return_are_all_found(self, lengths, probes):
        row = [f"version {number}" for number, length in enumerate(lengths) for _ in range(length)]
        found = list(versions.search(len(row), row.__getitem__, probes))[::-1]
        self.assertEqual([each.last - each.first + 1 for each in found], lengths)

    def test_a_file_that_came_and_went_is_found_if_it_outlasted_a_probes_stretch(self):
        row = [None] * 510 + ["file"] * 130 + [None] * 360
        self.assertEqual(
            [v.first for v in versions.search(1000, row.__getitem__, 8)], [640, 510, 0]
        )
        self.assertEqual([v.first for v in versions.search(1000, row.__getitem__, 2)], [0])

    @seeded
    @given(st.integers(2, 10**6), st.data())
    def test_the_search_ends_as_near_as_the_skips_allow(self, count, data):
        first_bad = data.draw(st.integers(1, count - 1))
        near = st.integers(first_bad - 6, first_bad + 6)
        skipped, asked = data.draw(st.sets(near)) - {0, count - 1}, []

        def judge(place, left):
            asked.append(place)
            sure = Verdict.GOOD if place < first_bad else Verdict.BAD
            return Verdict.SKIPPED if place in skipped else sure

        found = search.search(count, judge)
        self.assertTrue(found.good < first_bad <= found.bad)
        self.assertLessEqual(set(range(found.good + 1, found.bad)), skipped)
        self.assertEqual(len(asked), len(set(asked)))
        if not skipped:
            self.assertLessEqual(len(asked), count.bit_length() + 2)

    def test_a_command_that_always_says_the_same_finds_nothing(self):
        for verdict in (Verdict.GOOD, Verdict.BAD):
            with self.assertRaises(search.Contradiction):
                search.search(1000, lambda *_, verdict=verdict: verdict)
        self.assertEqual(search.search(10**6, lambda *_: Verdict.SKIPPED).good, 0)


class Isolation(unittest.TestCase):
    def isolated(self, devices, more=""):
        text = f"<domain><name>a</name><uuid/><devices>{devices}</devices>{more}</domain>"
        return Isolated(Definition(text), "clone", Path("/own"), is_plugged=False)

    def test_nothing_of_the_outside_is_left(self):
        clone = self.isolated("""
            <interface type='bridge'><source bridge='outside'/><mac address='52:54:00:00:00:01'/>
              <virtualport type='outside'/><script path='outside'/><link state='up'/></interface>
            <serial type='tcp'><source host='outside'/><log file='outside'/></serial>
            <console type='tcp'><source host='outside'/><target type='serial'/></console>
            <channel type='unix'><source mode='connect' path='outside'/></channel>
            <graphics type='vnc' socket='outside'><listen address='outside'/></graphics>
            <redirdev type='tcp'><source host='outside'/></redirdev>
            <rng><backend model='egd' type='udp'><source host='outside'/></backend></rng>
            <audio id='1' type='pulseaudio' serverName='outside'/>
            <lease><target path='outside'/></lease>""")
        self.assertNotIn("outside", str(clone.definition))
        self.assertEqual(clone.sockets, {"serial0": "/own/serial0", "channel0": "/own/channel0"})
        nic = ElementTree.fromstring(str(clone.definition)).find("devices/interface")
        self.assertEqual([link.get("state") for link in nic.findall("link")], ["down"])
        self.assertEqual(nic.find("mac").get("address"), "52:54:00:00:00:01")

    def test_what_cannot_be_cut_off_is_refused(self):
        line = "<commandline xmlns='http://libvirt.org/schemas/domain/qemu/1.0'>{}</commandline>"
        for devices, more, words in (
            ("<vsock/>", "", "a vsock device"),
            ("<filesystem/>", "", "a filesystem device"),
            ("", line.format("<arg value='-netdev'/><arg value='user'/>"), "the option -netdev"),
        ):
            self.assertRaisesRegex(Unsupported, words, self.isolated, devices, more)
