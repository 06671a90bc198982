"""What oslo.config leaves to a program when it reads files that people have edited."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from oslo_config import cfg

from consnap_agent.errors import InvalidValue

Groups = Iterable[tuple[str, Sequence[cfg.Opt]]]

# ConSnap's programs may share a file, and their libraries have sections in it too.
_SECTIONS_OF_OTHERS = re.compile(
    "agent|api|controller|copies|copy|encryption|engine|files|flush|nova|protection|quota|"
    "reclamation|store|target_.*|.*privsep|barbican.*|cache|database|key_manager|keystone.*|oslo_.*|"
    "cors|healthcheck|profiler|ssl|vault"
)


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


def paths_of(conf: cfg.ConfigOpts) -> list[str]:
    """The files that it has parsed, in order."""
    in_folders = [path for top in conf.config_dirs for path in sorted(Path(top).glob("*.conf"))]
    return [str(Path(path).expanduser().absolute()) for path in (*conf.config_file, *in_folders)]


def _plain(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().lower().lstrip("-"))


def _lines(conf: cfg.ConfigOpts) -> Iterator[tuple[str, str, str, str]]:
    """Each setting's file, section, key and value."""
    for path in paths_of(conf):
        sections: dict[str, dict[str, list[str]]] = {}
        cfg.ConfigParser(path, sections).parse()
        for section, values in sections.items():
            yield from ((path, section, key, given[-1]) for key, given in values.items())


def settle(conf: cfg.ConfigOpts, groups: Groups) -> None:
    """Honour `Max-Size` as `max_size`, and give each empty setting its default.

    A wrong value raises now, not at its first use.
    """
    last = {
        (_plain(group), _plain(key)): (group, key, text) for _, group, key, text in _lines(conf)
    }
    for group, options in groups:
        for option in options:
            name = option.dest
            section, key, text = last.get((group, name), (group, name, ""))
            if (section.lower(), key) != (group, name):
                try:
                    conf.set_override(name, text or option.default, group)
                except ValueError as error:
                    raise InvalidValue(f"[{section}] {key}: {error}") from None
            if conf[group][name] in (None, ""):
                conf.set_override(name, option.default, group)


def _nearest(name: str, known: Iterable[str], cutoff: float) -> str | None:
    return next(iter(difflib.get_close_matches(name, list(known), 1, cutoff)), None)


def _fault(group: str, key: str, known: Mapping[str, Sequence[str]], is_shared: bool) -> str:
    homes = [f"[{each}]" for each, keys in known.items() if key in keys]
    if key in known.get(group, ()):
        return ""
    if group in known:
        if homes:
            return f"it belongs in {homes[0]}"
        # One of its own section is the likelier.
        places = {name: each for each in (*known, group) for name in known[each]}
        nearest = _nearest(key, places, 0.6) or _nearest(key, known[group], 0)
        return f"the nearest known key is {nearest}, in [{places[str(nearest)]}]"
    if is_shared or _SECTIONS_OF_OTHERS.fullmatch(group):
        return ""
    if nearest := _nearest(group, known, 0.75):
        return f"the nearest known section is [{nearest}]"
    return f"it belongs in {homes[0]}" if homes else ""


def ignored(conf: cfg.ConfigOpts, groups: Groups, *, is_shared: bool = False) -> list[str]:
    """A warning for each setting that was meant for these groups, and does not do as meant.

    In a file that `is_shared` with another project, only these groups' own sections count,
    and `settle` has not mended their spelling.
    """
    known = {group: [option.dest for option in options] for group, options in groups}
    warnings = []
    for path, section, key, text in _lines(conf):
        group, line = _plain(section), f"{path}: [{section}] {key}"
        if fault := _fault(group, key if is_shared else _plain(key), known, is_shared):
            warnings.append(f"{line} is ignored; {fault}")
        elif group in known and key != "description" and re.search(r"\s#", text):
            warnings.append(
                f"{line} has a comment as part of its value; give that a line of its own"
            )
    return warnings
