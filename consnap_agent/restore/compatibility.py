"""Whether a point fits into a running VM."""

import collections

from consnap_agent.errors import Incompatible
from consnap_agent.machine import Region, Shape
from consnap_agent.store.records import Point

_NOUNS = {"ram": "memory", "disk": "disk", "devices": "state of the"}
_MAX_NAMED = 5


def _name(region: Region) -> str:
    return f"{_NOUNS[region.kind]} {region.name!r}"


def differences(then: Shape, now: Shape) -> list[str]:
    found = []
    if then.machine != now.machine:
        found.append(f"the machine type was {then.machine} and is {now.machine}")

    old, new = ({_name(region): region for region in shape.regions} for shape in (then, now))
    for name in sorted(old.keys() | new.keys(), key=lambda name: ("/" in name, name)):
        if name not in old or name not in new:
            found.append(f"{name} was {'added' if name in new else 'removed'}")
        elif old[name].size != new[name].size:
            found.append(f"{name} had {old[name].size} bytes and has {new[name].size}")
        elif old[name] != new[name]:
            found.append(f"{name} is attached in another way")

    if then.devices and now.devices:
        before, after = collections.Counter(then.devices), collections.Counter(now.devices)
        found += [f"device {device} was added" for device in after - before]
        found += [f"device {device} was removed" for device in before - after]
    return found


def refusal(point: Point, found: list[str]) -> Incompatible:
    more = f", and {len(found) - _MAX_NAMED} more" if found[_MAX_NAMED:] else ""
    return Incompatible(
        f"the VM has changed since point {point.id}: {', '.join(found[:_MAX_NAMED])}{more}; undo "
        "that, or restore it cold with `consnap export` or `consnap restore`"
    )


def check(point: Point, then: Shape, now: Shape) -> None:
    if found := differences(then, now):
        raise refusal(point, found)
