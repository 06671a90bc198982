"""What agents and controllers tell each other. Times are in nanoseconds, and sizes in bytes."""

import hashlib
from collections.abc import Iterable
from typing import Literal, NotRequired, TypedDict

AGENT_TOPIC = "consnap-agent"
CONTROLLER_TOPIC = "consnap-controller"
# A queue of their own, so that no tenant waits behind a backlog of them
REPORT_TOPIC = "consnap-reports"
# 1.0: the first. A key that is NotRequired came later, and a peer without it passes it over, so it
# needs no new version. `Extent` can take none: controllers store all its keys.
RPC_VERSION = "1.0"


class Policy(TypedDict):
    id: str
    revision: int
    name: str
    project_id: str | None
    is_public: bool
    interval: int
    retention: str
    io_limit: int | None
    max_size: int
    # The name of the operator's target to which points are copied
    copy_target: NotRequired[str | None]


class KeyName(TypedDict):
    """The key that wraps a protection's, and its id in the key manager. Neither is secret."""

    fingerprint: str
    secret_id: str


class VolumeDetails(TypedDict):
    type: str
    zone: str
    # The properties of the image that it was made from
    image: dict[str, str]
    delete_on_termination: bool
    is_encrypted: NotRequired[bool]


class ServerDetails(TypedDict):
    """What a new server needs of one that may be gone by then."""

    # The network of each MAC address that the server has had
    networks: dict[str, str]
    security_groups: list[str]
    # The ids of each MAC address's groups, or None for a port without port security
    port_groups: NotRequired[dict[str, list[str] | None]]
    # By id, the volumes that the server has had
    volumes: NotRequired[dict[str, VolumeDetails]]
    # The multi-attach volumes that no other server has, or can be given
    unshared: NotRequired[list[str]]
    # The id of ConSnap's copy of a vTPM's secret, by that of the secret
    tpm_copies: NotRequired[dict[str, str]]


class Assignment(TypedDict):
    """A protection, as its host needs it. A copy labels the store, to rebuild the catalogue."""

    protection_id: str
    # Rises with each change, and so decides which host owns the store.
    generation: int
    host: str
    store: str
    project_id: str
    server_id: str
    name: str
    suspended: bool
    created_at: int
    details: ServerDetails
    policy: Policy
    # The most that the store may take, by the project's quota. It is no part of the label.
    room: NotRequired[int | None]
    # With one, nothing is stored in clear.
    key: NotRequired[KeyName]


class Extent(TypedDict):
    """How much a store holds."""

    size: int
    oldest_at: int | None
    newest_at: int | None
    newest_id: int | None


class Cut(TypedDict):
    """How the cap cuts a store's history short: see `cuts.Shortfall`."""

    cap: int
    reach: int
    fixed_size: int
    needed: int


class Summary(Extent):
    store: str
    state: str
    reason: str
    # None until a worker has attached
    engine: str | None
    achieved_interval: int | None
    pause: int | None
    # The reason's `errors.Cause`, or nothing
    cause: NotRequired[str]
    # The assignment's, and about the size that the store needs for a point that waits for room
    room: NotRequired[int | None]
    wanted_room: NotRequired[int]
    cut: NotRequired[Cut | None]
    # Why a cold restore would fail on this host, or nothing
    no_cold_restore: NotRequired[str]
    # The fingerprint of the key that opens the store; empty if it is clear, and None if not known
    key: NotRequired[str | None]


class Abilities(TypedDict):
    engine: str
    libvirt: bool
    userfaultfd: bool
    # Whether Nova has ConSnap's driver, and that can read the handover folder
    driver: NotRequired[bool]
    # Whether it sends points to other hosts, and fetches theirs
    transfer: NotRequired[bool]
    # Whether it can read a point's files
    files: NotRequired[bool]
    # Whether it can keep keys, and whether it makes and reads copies
    encryption: NotRequired[bool]
    copies: NotRequired[bool]


class Report(TypedDict):
    host: str
    version: str
    pool_id: str
    capacity: int
    free: int
    abilities: Abilities
    # The time until the next report
    period: int
    digest: str
    summaries: list[Summary]
    # Servers that are not here as they were assigned, and those that run here unassigned
    doubtful: list[str]
    strangers: list[str]
    # The tokens of the reclamations and copies that are under way
    leases: list[str]


class Reclamation(TypedDict):
    store: str
    token: str
    retention: str
    max_size: int
    # For a store that the protection has left: how long its history has gone on since
    age: int | None
    delete: bool
    # The store is to be encrypted, and to open with this key.
    key: NotRequired[KeyName]


class Reclaimed(TypedDict):
    store: str
    token: str
    deleted: bool
    extent: Extent | None
    error: str
    cut: NotRequired[Cut | None]
    # Whether the cap has made points go, or the whole store, that the retention wants
    shed: NotRequired[bool]
    key: NotRequired[str | None]


class CopyPlace(TypedDict):
    location: str
    is_encrypted: bool
    # When it last changed, so that an agent knows whether to open it anew
    copied_at: int


class CopyJob(TypedDict):
    id: str
    token: str
    copy: CopyPlace
    store: str
    # Whether it takes new points from that store
    is_fed: bool
    retention: str
    lock: int
    # Bytes a second, or 0
    rate: int
    # As in `Reclamation`
    age: int | None
    delete: bool
    # Not for a deletion. `key` is the fingerprint of the label's, or empty.
    label: NotRequired[Assignment]
    key: NotRequired[str]


class Copied(TypedDict):
    id: str
    token: str
    deleted: bool
    error: str
    extent: NotRequired[Extent]
    locked_until: NotRequired[int]
    key: NotRequired[str]


class RestoreOrder(TypedDict):
    id: str
    store: str
    point: int
    server_id: str
    in_place: bool
    # The id of a new server's volume, by that of the point's
    volumes: NotRequired[dict[str, str]]
    # The store that the server has now, if it is not the point's
    home: NotRequired[str]
    # Whether the point's store is in another pool
    is_remote: NotRequired[bool]
    # Whether Nova will start the server as its owner, who can read its vTPM's secret
    may_start_tpm: NotRequired[bool]
    # Whether the guest is to run before all is loaded, where the host can do that
    instant: NotRequired[bool]
    # The fingerprint of the key for any store that it makes
    key: NotRequired[str]
    # A copy to fall back on, and whether the point is to come from there
    copy: NotRequired[CopyPlace]
    from_copy: NotRequired[bool]


class Loan(TypedDict):
    """A point that another host is to fetch, or with `disk`, one of its disks as an image."""

    restore_id: str
    store: str
    point: int
    disk: str | None
    # If the point is to be read there
    copy: NotRequired[CopyPlace]


class FileRequest(TypedDict):
    """A file or a folder of a point. `path` is as `files.paths` shows it."""

    store: str
    point: int
    project_id: str
    path: str
    copy: NotRequired[CopyPlace]


class Ticket(TypedDict):
    """Where a loan can be fetched, how its lender is known, and the secret that it asks for."""

    address: str
    port: int
    certificate: str
    token: str


# In "filling", which only an instant restore has, the guest runs and the rest is being loaded.
Phase = Literal[
    "queued", "checking", "rewinding", "restarting", "loading", "filling", "done", "failed"
]
# What a server's disks hold: what they held before the restore, the point, or some of each
Disks = Literal["unchanged", "restored", "mixed"]


class RestoreState(TypedDict):
    phase: Phase
    method: Literal["rewind", "cold"] | None
    undo_point: int | None
    reason: str
    disks: NotRequired[Disks]
    # In per cent, once the guest of an instant restore runs
    loaded: NotRequired[int]
    from_copy: NotRequired[bool]


def store_name(protection_id: str, number: int) -> str:
    return f"{protection_id}.{number}"


def fingerprint_of(assignment: Assignment) -> str:
    return assignment["key"]["fingerprint"] if "key" in assignment else ""


def label_of(assignment: Assignment) -> Assignment:
    label = assignment.copy()
    label.pop("room", None)
    return label


def digest(versions: Iterable[tuple[str, int, int]]) -> str:
    """Sum a host's assignments up, given each one's store, generation and policy revision."""
    return hashlib.sha256(repr(sorted(versions)).encode()).hexdigest()[:16]
