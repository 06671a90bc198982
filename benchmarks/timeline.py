"""Horizon's timeline over a million points: a real browser and cloud, and a made-up store."""

import shutil
import time

import numpy as np

from benchmarks import cloud, large_stores
from benchmarks.measuring import seconds_of
from benchmarks.results import Effort, Results, Row
from consnap_agent.units import DAY, HOUR, MILLISECOND
from tests.cloud import browser, rig

_POINTS = 10**6
_REPEATS = 7


def _instants() -> np.ndarray:
    """A month, whose last hour has a point every 100 ms."""
    now = time.time_ns()
    fine = np.arange(now - HOUR, now, 100 * MILLISECOND)
    coarse = np.linspace(now - 30 * DAY, now - HOUR, _POINTS - len(fine), endpoint=False)
    return np.r_[coarse.astype(np.int64), fine]


def protect_for_a_month(user: rig.User) -> dict[str, object]:
    server = rig.Server.create(user, "old").wait()
    policy = user.api.policies.create(name="long", interval="100ms", retention="all:1h,1s:60d")
    protection = user.api.protections.create(server_id=server.id, policy_id=policy["id"])
    user.wait_for_status(protection, "protecting")
    user.api.protections.update(protection["id"], suspended=True)

    rig.services("kill", "consnap-agent1", "consnap-agent2")
    path = rig.store_path(protection)
    shutil.rmtree(path)
    large_stores.fill(path, _instants())
    rig.run("chown", "--recursive", "--reference", path.parent, path)
    # Reclamation would compete for the two cores.
    with open(rig.STATE / "etc/consnap.conf", "a") as file:
        file.write("[reclamation]\nperiod = 3600\n")
    rig.services("kill", "consnap-controller1", "consnap-controller2")
    rig.services("start", "consnap-controller1", "consnap-agent1", "consnap-agent2")
    server.act("os-stop", then="SHUTOFF")
    rig.wait_for(
        lambda: user.api.protections.get(protection["id"])["newest_point_id"] == _POINTS,
        "the agent's report",
    )
    return protection


def _measure() -> dict[str, list[float]]:
    protection = protect_for_a_month(rig.User("alice"))
    with browser.chromium() as chromium, browser.Visitor(chromium, "alice") as user:

        def until(selector: str) -> None:
            # Playwright's own waits ask ever more seldom.
            user.page.wait_for_function("s => document.querySelector(s)", arg=selector)

        def zoom(name: str) -> None:
            user.page.locator("[data-span]", has_text=name).dispatch_event("click")
            until("[data-part=chart][aria-busy=false]")

        def pick(days: int) -> None:
            before = user.part("chart").get_attribute("aria-valuenow")
            user.type_time(f"{days}d ago")
            until(f"[aria-valuenow]:not([aria-valuenow='{before}'])")

        def load() -> None:
            user.page.goto(f"{browser.PANEL}protections/{protection['id']}/")
            until("[data-part=chart][aria-busy=false]")

        found = {"Opening the page on the whole month": [seconds_of(load) for _ in range(_REPEATS)]}
        assert user.marks("point").count() > 50
        for days in range(1, _REPEATS + 1):
            found.setdefault("Finding a typed time", []).append(seconds_of(lambda d=days: pick(d)))
            user.settle()
            for name in ("5 s", "Hour", "Day", "Month"):
                took = seconds_of(lambda name=name: zoom(name))
                found.setdefault(f"Zooming to: {name.lower()}", []).append(took)
        return found


def run(effort: Effort) -> Results:
    measured = cloud.measure_inside(effort.folder, __name__)
    return [Row(f"{name}, s", seconds) for name, seconds in measured.items()]


if __name__ == "__main__":
    cloud.report(_measure)
