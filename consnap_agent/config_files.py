"""What oslo.config leaves to a program when it reads files that people have edited."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence

from oslo_config import cfg

from consnap_agent.errors import InvalidValue


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Around the parsing. It does not guess an encoding, for a file may hold passwords."""
    try:
        yield
    except UnicodeDecodeError as error:
        raise InvalidValue(
            f"cannot use the configuration: a file has the byte {error.object[error.start]:#x}, "
            f"which is not {error.encoding} text; save it as plain ASCII, or as UTF-8 with no "
            "byte-order mark"
        ) from None


def settle(conf: cfg.ConfigOpts, groups: Iterable[tuple[str, Sequence[cfg.Opt]]]) -> None:
    """Give each empty setting its default, and raise for a wrong one now, not at its first use."""
    for group, options in groups:
        for option in options:
            if conf[group][option.dest] in (None, ""):
                conf.set_override(option.dest, option.default, group)
