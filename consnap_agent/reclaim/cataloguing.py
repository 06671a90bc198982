"""Adding records straight to the catalog, for points that keep the ids of another store."""

import numpy as np

from consnap_agent.errors import Damaged
from consnap_agent.reclaim import thinning
from consnap_agent.reclaim.workspace import Workspace
from consnap_agent.store.records import Point


def add(workspace: Workspace, points: list[Point]) -> None:
    """For a store that has no journal. The ids are new, and may lie between others."""
    history, chunks = workspace.snapshot(), list(workspace.manifest.chunks)
    added = np.concatenate([point.to_record() for point in sorted(points)])
    homes = np.searchsorted([chunk.first_id for chunk in chunks[1:]], added["id"], "right")
    # The last chunk is written again each time, and so stays small.
    if not chunks or chunks[-1].records >= thinning.CHUNK_RECORDS // 4:
        homes[added["id"] > history.catalog.last_id] = len(chunks)

    for home in np.unique(homes)[::-1].tolist():
        table = added[homes == home]
        for block in history.catalog.blocks[home : home + 1]:
            if len(old := history.catalog.sound(block)) < block.count:
                raise Damaged(f"{block.name} is damaged")
            table = np.concatenate([old, table])
        chunks[home : home + 1] = thinning.write_chunks(workspace, table, np.argsort(table["id"]))
    through = max(history.catalog.last_id, int(added["id"][-1]))
    workspace.publish(through=through, chunks=tuple(chunks))
    workspace.sweep()
