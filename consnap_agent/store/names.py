"""The names of a store's files."""

from consnap_agent.store.backend import Backend

HEADER = "store.json"
CLOCK = "clock.json"
MANIFEST = "manifest.json"
STATUS = "status.json"
DAMAGE = "damage.json"
INTENT = "rewind.json"
REQUEST = "request.json"
REPLY = "reply.json"
WANTED = "wanted"
RESERVE = "reserve"

WRITER_LOCK = "writer.lock"
READERS_LOCK = "readers.lock"
RECLAIM_LOCK = "reclaim.lock"
REQUEST_LOCK = "request.lock"
WANTED_LOCK = "wanted.lock"
HOLDS_LOCK = "holds.lock"
# Held while an instant restore starts the store's own VM, which a protection must leave alone
STARTING_LOCK = "starting.lock"

SEGMENTS = "segments"
INDEX = "index"
JOURNAL = "journal"
SHAPES = "shapes"
PINS = "pins"
PACKS = "packs"
CATALOG = "catalog"
FILLS = "fills"
COPIES = "copies"

HISTORY_FOLDERS = (SEGMENTS, INDEX, JOURNAL, SHAPES, PACKS, CATALOG)

# The writer numbers its files from 1, and reclamation from here.
RECLAIMED_NUMBERS = 2**30


def numbered(folder: str, number: int) -> str:
    return f"{folder}/{number:010d}"


def numbered_sizes(backend: Backend, folder: str) -> dict[int, int]:
    """Return the sizes of a folder's numbered files, in order."""
    return {
        int(name): size
        for name, size in sorted(backend.list(folder).items())
        if len(name) == 10 and name.isascii() and name.isdigit()
    }


def shape(key: int) -> str:
    return f"{SHAPES}/{key:016x}.json"
