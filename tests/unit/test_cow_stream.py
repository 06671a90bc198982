import io
import json
import struct
import unittest

from consnap_agent.engines.base import Quiet
from consnap_agent.engines.cow_stream import HEADER, Record, StreamReader
from consnap_agent.errors import MonitorError, ProtocolError, Unsupported

RAM = {"kind": "ram", "name": "pc.ram", "size": 4 * 4096, "unit-size": 4096, "read-only": False}


def record(kind, payload=b"", region=0, count=0):
    if isinstance(payload, dict):
        payload = json.dumps(payload).encode()
    return HEADER.pack(kind, region, count, len(payload)) + payload


def begin(**changes):
    fields = {
        "id": {"series": 5, "number": 1},
        "time-ns": 1,
        "pause-ns": 2,
        "run-state": "running",
        "pending-bytes": 0,
        "machine": {"type": "pc", "section-footers": True, "regions": [RAM], "devices": ["a"]},
    }
    for key, value in changes.items():
        key = key.replace("_", "-")
        (fields["machine"] if key in fields["machine"] else fields)[key] = value
    return record(Record.BEGIN, fields) + record(Record.PREAMBLE) + record(Record.DEVICES, b"cpu")


def data(*units, region=0):
    payload = struct.pack(f"<{len(units)}Q", *units) + b"x" * 4096 * len(units)
    return record(Record.DATA, payload, region, len(units))


def parts(*heads, blocks=None, region=1):
    """Each head is a cluster and its mask. Each block is filled with its number in the record."""
    blocks = sum(mask.bit_count() for _, mask in heads) if blocks is None else blocks
    payload = b"".join(struct.pack("<Q", unit << 16 | mask) for unit, mask in heads)
    payload += b"".join(bytes([number]) * 4096 for number in range(blocks))
    return record(Record.PARTS, payload, region, len(heads))


def zeroes(*numbers):
    return record(Record.ZERO, struct.pack(f"<{len(numbers)}Q", *numbers), 0, len(numbers) // 2)


def end(outcome="complete", reason=""):
    return record(Record.END, {"outcome": outcome, "reason": reason, "counters": {"active": 2}})


SOUND_EPOCH = begin() + data(0, 3) + zeroes(1, 2) + end()
DISK = RAM | {"kind": "disk", "name": "vda", "size": 3 * 65536, "unit-size": 65536}
FINE_EPOCH = begin(regions=[RAM, DISK]) + parts((0, 0b101), (1, 0xFFFF), (2, 0x8000)) + end()


def fine_events(stream):
    return list(StreamReader(io.BytesIO(stream).readinto, "7.2.0").fine_epoch())


def events(stream):
    return list(StreamReader(io.BytesIO(stream).readinto, "7.2.0").epoch())


class PartsTest(unittest.TestCase):
    def test_whole_clusters_and_parts_are_told_apart(self):
        reader = StreamReader(io.BytesIO(FINE_EPOCH).readinto, "7.2.0")
        _, whole, patches, _ = reader.fine_epoch()
        self.assertEqual(
            (whole.units.tolist(), whole.rows[0, ::4096].tolist()), ([1], [*range(2, 18)])
        )
        self.assertEqual(patches.blocks.tolist(), [0, 2, 47])
        self.assertEqual(patches.rows[:, 0].tolist(), [0, 1, 18])

    def test_they_come_only_if_they_were_asked_for(self):
        self.assertRaises(ProtocolError, events, FINE_EPOCH)

    def test_what_no_sound_engine_sends(self):
        for name, wrong in {
            "parts of a page": parts((0, 1), region=0),
            "no parts": parts((0, 0), (1, 1)),
            "too few blocks": parts((0, 3), blocks=1),
            "too many blocks": parts((0, 1), blocks=2),
            "a cluster twice": parts((1, 1), (1, 2)),
            "a cluster past the end": parts((3, 1)),
            "a cluster far past the end": parts((2**47, 1)),
            "endless parts": parts((0, 1)) * 4,
        }.items():
            with self.subTest(name), self.assertRaises(ProtocolError):
                fine_events(begin(regions=[RAM, DISK]) + wrong + end())


class StreamTest(unittest.TestCase):
    def test_a_sound_epoch_that_trickles_in(self):
        source, calls = io.BytesIO(SOUND_EPOCH), iter(range(10**6))

        def receive(view):
            if next(calls) % 2:
                raise TimeoutError
            return source.readinto(view[:7])

        read = (e for e in StreamReader(receive, "7.2.0").epoch() if not isinstance(e, Quiet))
        self.assertEqual(next(read).devices, b"cpu")
        pages = next(read)
        self.assertEqual((pages.units.tolist(), pages.rows.tobytes()), ([0, 3], b"x" * 8192))
        self.assertEqual(next(read).runs.tolist(), [[1, 2]])
        self.assertEqual(next(read).counters, {"active": 2})

    def test_a_reason_cannot_drive_the_terminal(self):
        self.assertEqual(events(end("busy", "a\x1b[2J\nb"))[0].reason, "a?[2J?b")

    def test_a_stream_that_is_cut(self):
        with self.assertRaises(MonitorError):
            events(SOUND_EPOCH[:-1])

    def test_a_vm_beyond_the_limits_is_not_taken_for_a_broken_qemu(self):
        disk = RAM | {"kind": "disk", "name": "vda", "size": 220 * 10**12, "unit-size": 65536}
        much_state = begin()[: -HEADER.size - 3] + HEADER.pack(Record.DEVICES, 0, 0, 2**29)
        for stream, cause in (
            (begin(regions=[RAM, disk]), r"have 220.0 TB .* the limit is 211.1 TB .* 'vda'"),
            (begin(regions=[RAM | {"size": 2**44}]), r"17.6 TB of RAM, and the limit is 13.2 TB"),
            (begin(regions=[RAM | {"name": str(n)} for n in range(1024)]), "the limit is 1023"),
            (much_state, "over 256 MiB of state"),
        ):
            with self.subTest(cause), self.assertRaisesRegex(Unsupported, cause):
                events(stream + end())

    def test_what_no_sound_engine_sends(self):
        disk = RAM | {"kind": "disk"}
        streams = {
            "data before the instant": data(0),
            "complete without an instant": end(),
            "a second instant": begin() + begin(),
            "a huge record": HEADER.pack(Record.BEGIN, 0, 0, 2**32 - 1),
            "a unit past the end": begin() + data(4),
            "a unit far past the end": begin() + data(2**63),
            "a unit twice": begin() + data(1, 1),
            "endless data": begin() + data(0) * 5,
            "the devices' region": begin() + data(0, region=1),
            "a run past the end": begin() + zeroes(3, 2),
            "a run that wraps": begin() + zeroes(2, 2**64 - 1),
            "runs that overlap": begin() + zeroes(0, 2, 1, 1),
            "no units": begin() + data(),
            "a path for a disk's name": begin(regions=[disk | {"name": "../x"}]),
            "an option for a disk's name": begin(regions=[disk | {"name": "-o"}]),
            "two disks of one name": begin(regions=[disk, disk | {"size": 512}]),
            "a vast region": begin(regions=[RAM | {"size": 2**60}]),
            "a size in text": begin(regions=[RAM | {"size": "4096"}]),
            "a negative time": begin(time_ns=-1),
            "a time at the end of the clock": begin(time_ns=2**63 - 1),
            "deep JSON": record(Record.BEGIN, b"[" * 100000),
        }
        for name, stream in streams.items():
            with self.subTest(name), self.assertRaises(ProtocolError):
                events(stream + end())
