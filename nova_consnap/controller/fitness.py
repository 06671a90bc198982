"""Whether a point can be restored, decided before anything is touched."""

from collections.abc import Collection
from typing import Any

from consnap_agent.service import hardware
from consnap_agent.service.hardware import Hardware
from consnap_agent.service.messages import ServerDetails
from consnap_agent.service.refusals import Conflict, Invalid
from nova_consnap.controller.nova import Server
from nova_consnap.controller.scope import Document

RESTORABLE = ("ACTIVE", "PAUSED", "SHUTOFF", "ERROR")
_REMEDIES = {
    "SUSPENDED": "resume it first",
    "RESCUE": "unrescue it first",
    "VERIFY_RESIZE": "confirm or revert the resize first",
    "SHELVED": "unshelve it first",
    "SHELVED_OFFLOADED": "unshelve it first",
}
_AS_NEW = "restore the point as a new server"


def _not_as_new(then: Hardware) -> str:
    """What the point has that no new server can have, if anything."""
    volumes = then.get("volumes", [])
    if bonds := hardware.bonds(then, may_start_tpm=True):
        return f"a {bonds[0]} device"
    if any(volume["read_only"] for volume in volumes):
        return "a read-only volume"
    if hardware.volume_ids(then) != {volume["id"] for volume in volumes}:
        return "volumes whose sizes its host does not tell"
    return ""


def other_way(then: Hardware) -> str:
    """The remedy for a point that cannot be restored in place."""
    if _not_as_new(then):
        return "restore the point's disks as new volumes"
    return _AS_NEW


def _size_changes(then: Hardware, sizes: dict[str, int]) -> str:
    old = then["sizes"]
    return ", ".join(f"{n} {sizes[n]} for {old[n]}" for n in old if old[n] != sizes[n])


def check_point(then: Hardware | None) -> Hardware:
    if not then:
        raise Conflict("the point has no definition of its server; choose another")
    if hardware.RESCUE_DISK in then["disks"].values():
        raise Conflict("the point was taken while the server was being rescued; choose another")
    return then


def check_in_place(then: Hardware, server: Server, macs: Collection[str]) -> None:
    instead = other_way(then)
    if server.locked:
        raise Conflict("the server is locked; unlock it first")
    if server.task:
        raise Conflict(f"the server is busy ({server.task}); wait until that is over")
    if server.status not in RESTORABLE or not server.host:
        raise Conflict(f"the server is {server.status}; {_REMEDIES.get(server.status, instead)}")
    if changes := _size_changes(then, server.sizes):
        raise Conflict(
            f"the server has been resized since the point ({changes}); resize it to "
            f"{then['flavor_name']!r}, or {instead}"
        )
    for noun, old, new in (
        ("volume", hardware.volume_ids(then), set(server.volumes)),
        ("the port with MAC address", set(then["macs"]), set(macs)),
    ):
        if changed := sorted(old ^ new):
            how = "detached" if changed[0] in old else "attached"
            raise Conflict(
                f"{noun} {changed[0]} has been {how} since the point; undo that, or {instead}"
            )
    check_startable(then, server, may_start_tpm=True)


def check_startable(then: Hardware, server: Server, *, may_start_tpm: bool) -> None:
    bonds = hardware.bonds(then, may_start_tpm=may_start_tpm)
    if bonds and server.status in ("SHUTOFF", "ERROR"):
        raise Conflict(
            f"the point has a {bonds[0]} device; start the server first, or {other_way(then)}"
        )


def check_as_new(then: Hardware) -> None:
    if obstacle := _not_as_new(then):
        raise Conflict(
            f"the point has {obstacle}; restore it in place, or its disks as new volumes"
        )


def check_flavor(then: Hardware, sizes: dict[str, int] | None) -> None:
    wanted = ", ".join(f"{name} {size}" for name, size in then["sizes"].items())
    if sizes is None:
        raise Conflict(f"the flavor does not exist; name one with {wanted}")
    if changes := _size_changes(then, sizes):
        raise Conflict(f"the flavor does not fit the point ({changes}); name one with {wanted}")


def new_server(then: Hardware, details: ServerDetails, wishes: Document) -> dict[str, Any]:
    """Return the request for Nova, to which `new_ports` and `new_volumes` add their parts."""
    check_as_new(then)
    if hardware.volume_ids(then) and not wishes.get("makes_volumes"):
        raise Conflict(
            "the point has volumes, and only version 1.1 of the API makes new ones; ask for that "
            "version, or restore it in place"
        )
    if (has_no_image := hardware.boots_from_volume(then)) and "image_id" in wishes:
        raise Invalid("image_id: the point boots from a volume, and needs no image; omit it")

    networks = wishes.get("networks")
    if networks is None:
        if not set(then["macs"]) <= details["networks"].keys():
            raise Conflict("a network of the point is not known any more; name the networks")
        networks = [{"uuid": details["networks"][mac]} for mac in then["macs"]]
    if len(networks) != len(then["macs"]):
        raise Invalid(f"the point has {len(then['macs'])} ports; give as many networks or ports")

    return {
        "name": wishes["name"],
        "flavorRef": wishes.get("flavor_id", then["flavor_id"]),
        "imageRef": "" if has_no_image else wishes.get("image_id", then["image_id"]),
        "networks": networks or "none",
        "config_drive": hardware.CONFIG_DRIVE in then["disks"].values(),
    }
