"""The guard, as it stands in a server's system metadata. None of this needs Nova.

consnap_agent.service.nova_driver.guard_orders describes the whole.
"""

from collections.abc import MutableMapping

from consnap_agent.service.nova_driver.guard_orders import Word

Metadata = MutableMapping[str, str]

# The restore that last wrote to the disks
KEY = "consnap_guard"
# There if that restore found them under guard already
_INHERITED = "consnap_guard_inherited"
KEYS = (KEY, _INHERITED)

REFUSAL = (
    "A ConSnap restore has not finished, so the server's disks may mix two instants. Undo that "
    "restore or restore again: `openstack consnap restore list` shows it."
)


def is_up(metadata: Metadata) -> bool:
    return KEY in metadata


def lift(metadata: Metadata) -> None:
    for key in KEYS:
        metadata.pop(key, None)


def obey(metadata: Metadata, restore_id: str, word: Word, guest_runs: bool) -> bool:
    """Return whether the guard was lifted. A guest that runs shows that its disks are sound."""
    holder = metadata.get(KEY)
    if word == "writing":
        if guest_runs:
            lift(metadata)
        elif holder not in (None, restore_id):
            metadata[_INHERITED] = "yes"
        metadata[KEY] = restore_id
        return False
    # A host that comes back from the dead speaks of a restore that is long over.
    if holder != restore_id or (word == "unchanged" and _INHERITED in metadata and not guest_runs):
        return False
    lift(metadata)
    return True
