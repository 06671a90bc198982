"""Many agents in one process. They speak the real protocol, and protect nothing."""

import contextlib
import heapq
import json
import threading
import time
import uuid
from collections.abc import Iterable
from typing import Any

import kombu
from oslo_config import cfg

from consnap_agent.service import messages, rpc
from consnap_agent.units import SECOND

REPORT_SECONDS = 15


class Host:
    def __init__(self, name: str) -> None:
        self.name, self.pool_id = name, str(uuid.uuid5(uuid.NAMESPACE_DNS, name))
        self.assignments: list[messages.Assignment] = []
        self.size = 0

    def extent(self) -> messages.Extent:
        return {"size": self.size, "oldest_at": 1, "newest_at": time.time_ns(), "newest_id": 1}

    def report(self) -> messages.Report:
        """Every store has grown since the last, as under a real agent."""
        self.size += 10**6
        pace = {"state": "protecting", "reason": "", "engine": "cow"}
        pace |= {"achieved_interval": SECOND, "pause": 10**6}
        return {
            "host": self.name,
            "version": "0",
            "pool_id": self.pool_id,
            "capacity": 10**12,
            "free": 10**11,
            "abilities": {"engine": "auto", "libvirt": True, "userfaultfd": True},
            "period": REPORT_SECONDS * SECOND,
            "digest": messages.digest(
                (a["store"], a["generation"], a["policy"]["revision"]) for a in self.assignments
            ),
            "summaries": [self.extent() | pace | {"store": a["store"]} for a in self.assignments],
            "doubtful": [],
            # Servers that nobody protects
            "strangers": [
                str(uuid.uuid5(uuid.NAMESPACE_DNS, f"{n}.{self.name}")) for n in range(5)
            ],
            "leases": [],
        }


class Fleet:
    """Each host has its own two queues, as oslo.messaging makes them. All share one connection."""

    def __init__(self, conf: cfg.ConfigOpts, names: Iterable[str]) -> None:
        self.hosts = [Host(name) for name in names]
        self.reports = self.reclamations = 0
        # When each host first had each revision of each policy
        self.arrivals: dict[tuple[str, int], dict[str, float]] = {}
        transport = rpc.transport(conf)
        self._controller = rpc.Client(transport, messages.REPORT_TOPIC, "the controller", 30)
        self._connection = kombu.Connection(conf.transport_url.replace("rabbit", "amqp", 1))
        self._finished: list[messages.Reclaimed] = []
        self._ended = threading.Event()
        self._threads = [threading.Thread(target=run) for run in (self._listen, self._send)]

    def __enter__(self) -> "Fleet":
        topic, passing = messages.AGENT_TOPIC, {"durable": False, "auto_delete": True}
        direct = kombu.Exchange(rpc.EXCHANGE, "topic", durable=False)
        to_all = kombu.Exchange(f"{topic}_fanout", "fanout", **passing)
        for host in self.hosts:
            own = f"{topic}.{host.name}"
            queues = [
                kombu.Queue(own, direct, own, **passing),
                kombu.Queue(f"{own}.all", to_all, **passing),
            ]
            receive = [lambda body, message, host=host: self._receive(host, body)]
            self._connection.Consumer(queues, callbacks=receive, no_ack=True).consume()
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()
        for thread in self._threads:
            thread.join()
        self._connection.release()

    def _receive(self, host: Host, body: dict[str, Any]) -> None:
        message = json.loads(body["oslo.message"])
        arguments = message["args"]
        if message["method"] == "assign":
            host.assignments = arguments["assignments"]
        elif message["method"] == "update_policy":
            for assignment in host.assignments:
                if assignment["policy"]["id"] == arguments["policy"]["id"]:
                    assignment["policy"] = arguments["policy"]
        else:
            done = {"deleted": False, "extent": host.extent(), "error": ""}
            self._finished += [
                done | {"store": j["store"], "token": j["token"]} for j in arguments["jobs"]
            ]
        for policy in (assignment["policy"] for assignment in host.assignments):
            arrivals = self.arrivals.setdefault((policy["id"], policy["revision"]), {})
            arrivals.setdefault(host.name, time.monotonic())

    def _listen(self) -> None:
        while not self._ended.is_set():
            with contextlib.suppress(TimeoutError):
                self._connection.drain_events(timeout=0.2)

    def _send(self) -> None:
        now, count = time.monotonic(), len(self.hosts)
        due = [(now + index * REPORT_SECONDS / count, index) for index in range(count)]
        while not self._ended.wait(max(due[0][0] - time.monotonic(), 0)):
            at, index = due[0]
            heapq.heapreplace(due, (at + REPORT_SECONDS, index))
            report = {"report": self.hosts[index].report(), "sent_at": time.time_ns()}
            self._controller.cast("reports.host", report)
            self.reports += 1
            if self._finished:
                self._controller.cast("reports.reclaimed", {"result": self._finished.pop(0)})
                self.reclamations += 1
