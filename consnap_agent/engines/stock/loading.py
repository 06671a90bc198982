"""Loading a point into a QEMU that has not yet run its guest.

Nothing but a disk's own device may write to it. So its new clusters are put on top of it as an
image, which is then committed. RAM and devices go in as the VM state of an internal snapshot.
"""

from collections.abc import Iterable

from consnap_agent.engines.base import Data, Zeroes
from consnap_agent.engines.stock import PREFIX, disks, jobs
from consnap_agent.engines.stock.notes import Note
from consnap_agent.engines.stock.snapshot import STATE, STATE_JOB
from consnap_agent.engines.stock.spool import Spool
from consnap_agent.formats import qcow2
from consnap_agent.formats.migration_stream import StreamWriter
from consnap_agent.machine import Region, Shape
from consnap_agent.monitors.base import Monitor


def note(monitor: Monitor) -> Note:
    """It has the load's token, whether that is half done, and the node under each overlay."""
    return Note(monitor, "load")


def commit_overlays(monitor: Monitor) -> None:
    bases = note(monitor).read().get("bases", {})
    for disk in disks.find(monitor) if bases else []:
        if disk.node in bases:
            job = {"job-id": disk.node, "device": disk.node, "auto-dismiss": False}
            monitor.execute("block-commit", job | {"base-node": bases[disk.node]})
    jobs.finish(monitor)


def load(
    monitor: Monitor, spool: Spool, shape: Shape, changes: Iterable[Data | Zeroes], devices: bytes
) -> None:
    """QEMU resets the machine first. Nothing is touched until all is in the spool."""
    state, files = spool.take(), {}
    images: dict[Region, qcow2.ImageWriter] = {}
    with qcow2.writing_state(state.file, STATE) as write:
        stream = StreamWriter(write, shape)
        for change in changes:
            region = change.region
            if region.kind == "disk" and region not in images:
                files[region] = spool.take()
                images[region] = qcow2.ImageWriter(files[region].file, region.size)
            if isinstance(change, Data) and region in images:
                images[region].add(change.units, change.rows)
            elif isinstance(change, Data):
                stream.add(region, change.units, change.rows)
            elif region in images:
                images[region].add_zeroes(change.units)
            else:
                stream.add_zeroes(region, change.units)
        stream.finish(devices)
    state.open_as_image(STATE)

    bases, nodes = {}, {disk.region: disk.node for disk in disks.find(monitor)}
    for index, (region, image) in enumerate(images.items()):
        image.finish()
        files[region].open_as_image(overlay := f"{PREFIX}overlay{index}")
        bases[overlay] = nodes[region]
    note(monitor).update(bases=bases)
    for overlay, base in bases.items():
        monitor.execute("blockdev-snapshot", {"node": base, "overlay": overlay})
    commit_overlays(monitor)

    monitor.execute("snapshot-load", STATE_JOB)
    jobs.finish(monitor)
