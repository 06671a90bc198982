"""The checks that differ for the agent service, which has its own folders and way to the device."""

import importlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from oslo_config import cfg

from consnap_agent import config_files, launch
from consnap_agent.doctor import store
from consnap_agent.doctor.findings import shipped
from consnap_agent.errors import ConSnapError, InvalidValue, StoreError
from consnap_agent.service import conf, files
from consnap_agent.service.pool import Pool
from consnap_agent.store.file_backend import FileBackend


def options(paths: Sequence[str]) -> Any:
    """privsep knows only the global configuration."""
    try:
        return conf.parse(cfg.CONF, [f"--config-file={path}" for path in paths])
    except cfg.Error as error:
        raise InvalidValue(f"cannot use the configuration: {error}") from None


def ignored() -> list[str]:
    """Of what `options` has read, the lines that only the agent would have heeded."""
    return config_files.ignored(cfg.CONF, conf.list_opts())


def open_device() -> int | None:
    try:
        privsep = importlib.import_module("oslo_privsep.daemon")
    except ModuleNotFoundError as error:
        raise ConSnapError(launch.missing(error, "agent")) from None
    from consnap_agent.service import privileged

    # What sudo has to say is a warning, and stays.
    logging.getLogger("oslo").setLevel(logging.WARNING)
    try:
        return privileged.open_userfaultfd()
    except (privsep.FailedToDropPrivileges, OSError) as error:
        raise ConSnapError(
            f"cannot open /dev/userfaultfd: {error}; install {shipped('etc/sudoers.d/consnap')}, "
            "and set [agent_privsep] helper_command to match it"
        ) from None


def check_folders(options: Any) -> str:
    for name in ("state_dir", "handover_dir"):
        try:
            FileBackend(options[name]).check_writable()
        except OSError as error:
            raise StoreError(
                f"cannot write to the {name} {options[name]!r}: {error.strerror}; make it as "
                f"{shipped('etc/tmpfiles.d/consnap.conf')} does"
            ) from None
    handover = options.handover_dir
    if os.path.exists(handover) and os.stat(handover).st_mode & 0o022:
        raise StoreError(
            f"others may write to the handover_dir {handover!r}, and so order restores; give it "
            "the mode 2750"
        )
    if os.path.exists(keys := conf.key_dir(options)) and os.stat(keys).st_mode & 0o077:
        raise StoreError(f"others may read the key_dir {str(keys)!r}; give it the mode 700")
    memory = Path(options.state_dir, "pool.json")
    # With no memory of a pool, `identify` would begin one.
    if files.read(memory):
        Pool(Path(options.store_root)).identify(memory)
    return store.check_folder(options.store_root)
