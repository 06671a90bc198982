"""Stores that no guest could fill in a benchmark's time."""

import itertools
import shutil
import statistics
import time
from pathlib import Path

import numpy as np
import xxhash

from benchmarks.measuring import drop_cached, seconds_of, warm_memory
from benchmarks.results import Effort, Results, Row
from consnap_agent import allocator, times
from consnap_agent.machine import DEVICES, PAGE_SIZE, EpochId, Identity, Instant, Region, Shape
from consnap_agent.restore.export import export
from consnap_agent.store import appending, names, records, selection
from consnap_agent.store.records import Point
from consnap_agent.store.writer import Writer
from consnap_agent.units import MIB, MILLISECOND
from tests.functional import oracle, rig

INTERVAL = 100 * MILLISECOND
RAM = Region("ram", "pc.ram", 512 * MIB, PAGE_SIZE)
SHAPE = Shape("pc", "7.2.0", (RAM, DEVICES), b"QEVM\0\0\0\3\7\0\0\0\2pc", True)
PAGES_PER_POINT = 100


def _add_point(writer: Writer, memory: np.ndarray, pages: np.ndarray, at: int = 0) -> Point:
    writer.begin(Instant(EpochId(1, 1), SHAPE, at or time.time_ns(), 0, "running", b"\0", 0))
    for start in range(0, len(pages), 256):
        writer.put(RAM, pages[start : start + 256], memory[pages[start : start + 256]])
    return writer.commit(time.monotonic_ns())


def fill(path: Path, instants: np.ndarray) -> None:
    """Points that change nothing, in journals as the writer leaves them."""
    store = rig.open_store(path)
    with Writer(store, Identity()) as writer:
        zeros = np.zeros((RAM.units, PAGE_SIZE), np.uint8)
        first = _add_point(writer, zeros, np.arange(RAM.units), int(instants[0]))

    steps = np.arange(1, len(instants))
    table = np.repeat(first.to_record(), len(steps))
    table["id"], table["parent"], table["base"], table["height"] = steps + 1, steps, first.id, 0
    table["taken_at"] = table["clock"] = instants[1:]
    table["map_file"], table["map_offset"], table["map_count"] = 2, 8 * (steps - 1), 0
    empty_maps = map(xxhash.xxh3_64_digest, itertools.repeat(b""), table["id"].tolist())
    store.backend.replace(names.numbered(names.INDEX, 2), b"".join(empty_maps))
    for number, start in enumerate(range(0, len(table), appending.JOURNAL_RECORDS), 2):
        journal = records.encode(table[start : start + appending.JOURNAL_RECORDS])
        store.backend.replace(names.numbered(names.JOURNAL, number), journal)


def run_scale(effort: Effort) -> Results:
    folder, count = effort.folder, 10**6
    instants = time.time_ns() + np.arange(count) * INTERVAL
    fill(folder / "store", instants)

    # The oldest times are the slowest to find.
    moment = times.format_time(int(instants[1000]) + MILLISECOND)

    def open_find_list() -> None:
        with rig.open_store(folder / "store").reading() as history:
            point = selection.find(history, moment)
            page = list(itertools.islice(history.catalog.points(after=point.id), 1000))
        assert (point.id, page[-1].id) == (1001, 2001)

    def cold() -> float:
        drop_cached(folder / "store")
        return seconds_of(open_find_list)

    def command() -> None:
        rig.consnap("points", "--store", folder / "store", "--marker", count // 2, "--limit", 100)

    warm = statistics.median(seconds_of(open_find_list) for _ in range(5))
    return [
        Row("A million points: open, find a time, list 1,000; s", warm, 1),
        Row("With nothing cached, s", statistics.median(cold() for _ in range(3)), 1),
        Row("`consnap points --marker --limit 100`, s", seconds_of(command), 1),
    ]


def run_chain(effort: Effort) -> Results:
    """Two histories that end in the same bytes: one of 10,000 points and one of 10."""
    # As the command does
    allocator.keep_batches_resident()
    folder = effort.folder
    chance = np.random.default_rng(0)
    memory, everything = np.zeros((RAM.units, PAGE_SIZE), np.uint8), np.arange(RAM.units)

    def scribble(pages: np.ndarray) -> np.ndarray:
        memory[pages, : PAGE_SIZE // 2] = chance.integers(
            256, size=(len(pages), 2048), dtype=np.uint8
        )
        return pages

    with (
        Writer(rig.open_store(folder / "long"), Identity()) as long,
        Writer(rig.open_store(folder / "short"), Identity()) as short,
    ):
        for left in reversed(range(10000)):
            pages = np.unique(chance.integers(RAM.units, size=PAGES_PER_POINT))
            _add_point(long, memory, scribble(pages if long.newest else everything))
            if left < 10:
                _add_point(short, memory, pages if short.newest else everything)

    def restore(name: str, cached: bool) -> float:
        shutil.rmtree(folder / f"{name}.out", ignore_errors=True)
        if not cached:
            drop_cached(folder / name)
        warm_memory()

        def action() -> None:
            with rig.open_store(folder / name).reading() as history:
                export(history, selection.find(history, "latest"), folder / f"{name}.out")

        return seconds_of(action)

    rows = []
    for cached, label in ((True, "store cached"), (False, "nothing cached")):
        runs = [(restore("long", cached), restore("short", cached)) for _ in range(5)]
        slow, quick = np.median(runs, axis=0).tolist()
        rows += [
            Row(f"Export of 512 MiB from a chain of 10,000, {label}, s", slow),
            Row("Over that from a chain of 10", slow / quick, 1.2),
        ]
    assert not oracle.read_export(folder / "long.out").differences(
        oracle.read_export(folder / "short.out")
    )
    return rows
