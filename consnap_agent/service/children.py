"""Starting the agent's child processes, so that no VM's work can hold up another's."""

import dataclasses
import json
import logging
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from consnap_agent import allocator, conf
from consnap_agent.service.keeping.key_folder import KeyFolder
from consnap_agent.service.pool import Pool


@dataclasses.dataclass(frozen=True)
class Setup:
    """What the agent and each of its children know of the host."""

    host: str
    store_root: str
    state_dir: str
    handover_dir: str
    config_files: list[str]
    userfaultfd: int | None
    transfer_address: str = ""
    # 0 for none
    transfer_port: int = 0
    key_dir: str = ""

    @property
    def pool(self) -> Pool:
        return Pool(Path(self.store_root), KeyFolder(Path(self.key_dir)) if self.key_dir else None)

    def settings(self, **overrides: str) -> conf.Settings:
        """The controller decides what is reclaimed, and the agent when a VM is back."""
        loaded = conf.load(self.config_files, **overrides)
        return dataclasses.replace(
            loaded,
            retention=None,
            max_size=None,
            reconnect=0,
            userfaultfd=self.userfaultfd,
            turns=self.handover_dir,
            may_stretch_interval=True,
        )

    def start(self, module: str, job: object, **pipes: Any) -> subprocess.Popen[bytes]:
        argument = json.dumps([dataclasses.asdict(self), job])
        return subprocess.Popen(
            [sys.executable, "-P", "-m", module, argument],
            pass_fds=[] if self.userfaultfd is None else [self.userfaultfd],
            process_group=0,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            **pipes,
        )

    @classmethod
    def of_child(cls) -> tuple[Self, Any]:
        """Return what `start` was given."""
        allocator.keep_batches_resident()
        values, job = json.loads(sys.argv[1])
        return cls(**values), job


def log_to_the_agents_output() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(process)d %(name)s %(message)s")


def work_in_the_background(work: Callable[[Setup, Any], object]) -> None:
    """As a child with one job: give way to the guests, and print the result for the agent."""
    setup, job = Setup.of_child()
    os.nice(10)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    print(json.dumps(work(setup, job)))
