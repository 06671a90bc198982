"""Reading a migration stream, which is not trusted. Whatever is wrong with it is a ValueError."""

import dataclasses
import re
import struct
from collections.abc import Callable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from consnap_agent.formats import require
from consnap_agent.formats.migration_stream import RAM_VERSION, Flag, Section
from consnap_agent.machine import (
    MAX_DEVICE_STATE,
    MAX_REGIONS,
    MAX_UNITS,
    PAGE_SIZE,
    Bytes,
    Indexes,
    Region,
    TooLarge,
)
from consnap_agent.units import MIB

_WINDOW = MIB
_MAX_DESCRIPTION = 16 * MIB
# Records of one kind that follow each other in one block. The C of `re` walks them.
_RUN = re.compile(rb"(?:.{7}\x28.{4096})+|(?:.{7}\x22\0)+", re.DOTALL)
_RUN_STATE_SECTION = b"\x0bglobalstate" + struct.pack(">II", 0, 1)
# The length of the state's name, and room for it
_RUN_STATE = struct.Struct(">I32s")


@dataclasses.dataclass(frozen=True)
class Source:
    size: int
    # From an offset, so many bytes
    read: Callable[[int, int], bytes]


@dataclasses.dataclass(frozen=True)
class Stream:
    preamble: bytes
    section_footers: bool
    # For each page of each block, where its last version lies in the source; 0 for zeroes
    places: dict[Region, Indexes]
    devices: bytes


class _Scanner:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._window, self._window_start, self._at = b"", 0, 0
        self._places: dict[Region, Indexes] = {}
        self._block: Indexes | None = None

    def _fill(self) -> int:
        """Have at least one whole record at hand, and return where it is in the window."""
        if self._at + 2 * PAGE_SIZE > self._window_start + len(self._window):
            length = max(min(_WINDOW, self._source.size - self._at), 0)
            self._window, self._window_start = self._source.read(self._at, length), self._at
        return self._at - self._window_start

    def _peek(self, length: int) -> bytes:
        start = self._fill()
        require(start + length <= len(self._window), "it is cut short")
        return self._window[start : start + length]

    def _take(self, length: int) -> bytes:
        data = self._peek(length)
        self._at += length
        return data

    def _number(self, length: int) -> int:
        return int.from_bytes(self._take(length))

    def _name(self) -> str:
        return self._take(self._number(1)).decode("ascii")

    def _skip(self, kind: Section, length: int) -> bool:
        if found := self._peek(1)[0] == kind:
            self._take(1 + length)
        return found

    def _blocks(self) -> None:
        require(
            self._skip(Section.START, 4) and self._name() == "ram", "it does not start with RAM"
        )
        require(self._number(8) == RAM_VERSION, "its RAM has another format")
        left = self._number(8) ^ Flag.SIZES
        require(left <= MAX_UNITS * PAGE_SIZE, "it has too much RAM")
        while left:
            block = Region("ram", self._name(), self._number(8), PAGE_SIZE)
            left -= block.size
            require(left >= 0 and len(self._places) < MAX_REGIONS, "its RAM blocks do not add up")
            self._places[block] = np.zeros(block.units, np.int64)

    def _note(self, words: Indexes, places: Indexes) -> None:
        pages, flags = np.divmod(words, PAGE_SIZE)
        kinds = flags & ~Flag.SAME_BLOCK
        require(np.isin(kinds, (Flag.PAGE, Flag.ZERO)).all(), "a page has an unknown encoding")
        if self._block is None or pages.min() < 0 or pages.max() >= len(self._block):
            raise ValueError("a page is out of range")
        self._block[pages] = np.where(kinds == Flag.PAGE, places, 0)

    def _runs(self) -> bool:
        position, spans = self._fill(), []
        while run := _RUN.match(self._window, position):
            spans.append((position, position := run.end()))
        if spans:
            window, (firsts, ends) = np.frombuffer(self._window, np.uint8), np.array(spans).T
            steps = np.where(window[firsts + 7] & Flag.PAGE, 8 + PAGE_SIZE, 9)
            sizes = np.repeat(steps, (ends - firsts) // steps)
            starts = firsts[0] + np.cumsum(sizes) - sizes
            words = sliding_window_view(window, 8)[starts].view(">i8")[:, 0]
            self._note(words.astype(np.int64), self._window_start + starts + 8)
            self._at = self._window_start + position
        return bool(spans)

    def _pages(self) -> None:
        while True:
            if self._runs():
                continue
            word = int.from_bytes(self._take(8), signed=True)
            if word == Flag.END:
                return
            if not word & Flag.SAME_BLOCK:
                name = self._name()
                self._block = next((p for b, p in self._places.items() if b.name == name), None)
            self._note(np.array([word]), np.array([self._at]))
            self._take(PAGE_SIZE if word & Flag.PAGE else 1)

    def _devices(self) -> bytes:
        length = self._source.size - self._at
        if length > MAX_DEVICE_STATE + _MAX_DESCRIPTION:
            raise TooLarge.of_devices()
        rest = self._source.read(self._at, length)
        # A description in JSON may follow. It has no zero byte, and so the last is in its length.
        last_zero = rest.rfind(0)
        for end in range(max(last_zero - 4, 1), last_zero + 1):
            header = struct.pack(">BBI", Section.EOF, Section.DESCRIPTION, max(length - end - 5, 0))
            if rest.startswith(header, end - 1):
                rest = rest[:end]
                break
        require(rest.endswith(bytes([Section.EOF])), "it is cut short")
        if len(rest) > MAX_DEVICE_STATE:
            raise TooLarge.of_devices()
        return rest

    def scan(self) -> Stream:
        require(self._take(8) == b"QEVM\0\0\0\3", "it is no migration stream")
        if self._skip(Section.CONFIGURATION, 0):
            require((length := self._number(4)) < 256, "its machine type is too long")
            self._take(length)
        preamble = self._source.read(0, self._at)
        self._blocks()
        self._pages()
        footers = self._skip(Section.FOOTER, 4)
        while True:
            if self._skip(Section.PART, 4) or self._skip(Section.END, 4):
                self._pages()
                self._skip(Section.FOOTER, 4)
            elif self._skip(Section.COMMAND, 2):
                self._take(self._number(2))
            else:
                require(self._peek(1)[0] == Section.FULL, "a device streams its state, as RAM does")
                return Stream(preamble, footers, self._places, self._devices())


def scan(source: Source) -> Stream:
    return _Scanner(source).scan()


def pages(source: Source, places: Indexes) -> Iterator[tuple[Indexes, Bytes]]:
    """Yield one block's pages that are not zeroes, in the order in which they lie."""
    order = np.argsort(places)[len(places) - np.count_nonzero(places) :]
    offsets, start = places[order], 0
    while start < len(order):
        first = int(offsets[start])
        stop = int(np.searchsorted(offsets, first + _WINDOW))
        length = int(offsets[stop - 1]) + PAGE_SIZE - first
        window = np.frombuffer(source.read(first, length), np.uint8)
        require(len(window) == length, "it is cut short")
        yield order[start:stop], sliding_window_view(window, PAGE_SIZE)[offsets[start:stop] - first]
        start = stop


def run_state(source: Source) -> str:
    """Return the state that the guest was in before QEMU stopped it to finish the stream."""
    size = len(_RUN_STATE_SECTION) + _RUN_STATE.size
    floor = max(source.size - MAX_DEVICE_STATE - _MAX_DESCRIPTION, 0)
    for end in range(source.size, floor, size - _WINDOW):
        window = source.read(max(end - _WINDOW, 0), min(end, _WINDOW))
        if (at := window.rfind(_RUN_STATE_SECTION, 0, -_RUN_STATE.size)) >= 0:
            _, name = _RUN_STATE.unpack_from(window, at + len(_RUN_STATE_SECTION))
            return str(name.split(b"\0")[0].decode("ascii"))
    raise ValueError("it has no run state")


def as_running(devices: bytes) -> bytes:
    """Have a QEMU that loads these devices run the guest, unless it is told to wait."""
    at = devices.rindex(_RUN_STATE_SECTION) + len(_RUN_STATE_SECTION)
    running = _RUN_STATE.pack(len(b"running\0"), b"running")
    return devices[:at] + running + devices[at + len(running) :]
