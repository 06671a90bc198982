"""The API's values as pages show them."""

from datetime import UTC, datetime

from django.utils.html import format_html, format_html_join
from django.utils.translation import gettext_lazy as _

from consnap_agent import units
from nova_consnap.dashboard.api import sentence
from nova_consnap.osc.client import Document

NOTHING = "-"
_UNBROKEN = "\N{NO-BREAK SPACE}"

# Each state's name, and its kind in Bootstrap's terms
_STATES = {
    "starting": (_("Starting"), "info"),
    "protecting": (_("Protecting"), "success"),
    "limited": (_("Limited"), "warning"),
    "behind": (_("Behind"), "warning"),
    "blocked": (_("Blocked"), "danger"),
    "idle": (_("Idle"), "default"),
    "suspended": (_("Suspended"), "default"),
    "unknown": (_("Unknown"), "danger"),
    "ended": (_("Ended"), "default"),
    "deleting": (_("Deleting"), "default"),
    "succeeded": (_("Succeeded"), "success"),
    "failed": (_("Failed"), "danger"),
    "running": (_("Running"), "info"),
    "waiting": (_("Waiting"), "default"),
    "up": (_("Up"), "success"),
    "down": (_("Down"), "danger"),
}
_PHASES = {
    "queued": _("Queued"),
    "checking": _("Checking the point"),
    "rewinding": _("Rewinding"),
    "restarting": _("Restarting"),
    "loading": _("Loading the point"),
    "finishing": _("Finishing"),
}
# By what they mean to whoever restores
_ENGINES = {"cow": _("Without a restart"), "stock": _("With a restart")}


def html(template: str, *values: object) -> str:
    """Escapes the values, but for those that are markup already."""
    markup: str = format_html(template, *values)
    return markup


def remarked(value: str, remark: str | None) -> str:
    return html('{} <span class="consnap-reason">{}</span>', value, remark or "")


def _age(text: str) -> str:
    seconds = (datetime.now(UTC) - datetime.fromisoformat(text)).total_seconds()
    return span(max(round(seconds), 1) * 1000)


def state(name: str, reason: str = "") -> str:
    label, kind = _STATES.get(name, (name, "default"))
    return html(
        '<span class="label label-{}">{}</span> <span class="consnap-reason">{}</span>',
        *(kind, label, sentence(reason)),
    )


def status(document: Document) -> str:
    return state(document["status"], document["reason"])


def health(protection: Document) -> str:
    """The status, and below it the warnings that its reason does not give."""
    reasons = [each["reason"] for each in protection.get("warnings", ())]
    others = [[sentence(reason)] for reason in reasons if reason != protection["reason"]]
    below = format_html_join("", '<div class="consnap-reason">{}</div>', others)
    return html("{}{}", status(protection), below)


def reach(protection: Document) -> str:
    """How much of the retention has points."""
    asked, held = protection.get("retention_ms"), protection.get("history_ms")
    is_short = asked and held is not None and held < asked * 0.95
    return remarked(
        span(held), _("of the %s that the policy keeps") % span(asked) if is_short else ""
    )


def goes_back(protection: Document) -> str:
    if not (oldest := protection["oldest_at"]):
        return NOTHING
    return remarked(_age(oldest), html("{} {}", _("to"), moment(oldest)))


def copy(protection: Document) -> str:
    if not (found := protection.get("copy")):
        return ""
    if found["lag_ms"] is None:
        standing = _("no longer added to")
    elif not found["newest_at"]:
        standing = _("no point yet")
    else:
        standing = _("%s behind") % span(found["lag_ms"]) if found["lag_ms"] else _("up to date")
    return remarked(found["target"], standing)


def phase(restore: Document) -> str:
    if restore["phase"] == "filling":
        return str(_("Running, with %s%% of the point loaded") % restore["loaded"])
    return str(_PHASES.get(restore["phase"], restore["phase"]))


def moment(text: str | None, style: str = "second") -> str:
    """page.js puts it in the user's zone. `style` is `second`, `exact` or `ago`."""
    if not text:
        return NOTHING
    instant = datetime.fromisoformat(text)
    shown = f"{instant:%Y-%m-%d %H:%M:%S} UTC"
    if style == "ago":
        shown = _("%s ago") % _age(text)
    return html('<time datetime="{}" data-consnap-time="{}">{}</time>', text, style, shown)


def duration(milliseconds: float | None) -> str:
    if milliseconds is None:
        return NOTHING
    return units.format_duration(milliseconds * units.MILLISECOND).replace(" ", _UNBROKEN)


def span(milliseconds: float | None) -> str:
    if milliseconds is None:
        return NOTHING
    return units.format_span(milliseconds * units.MILLISECOND).replace(" ", _UNBROKEN)


def amount(size: int) -> str:
    return units.format_size(size).replace(" ", _UNBROKEN)


def pace(protection: Document) -> str:
    """The policy's interval is named apart only where the points miss it."""
    achieved, asked = protection["achieved_interval_ms"], protection["interval_ms"]
    if not achieved:
        return NOTHING
    if abs(achieved - asked) <= asked / 5:
        return html("{}", _("Every %s") % duration(asked))
    return remarked(
        _("Every %s") % duration(round(achieved)), _("instead of every %s") % duration(asked)
    )


def engine(protection: Document) -> str:
    return str(_ENGINES.get(protection["engine"], protection["engine"] or NOTHING))


def share(used: int, whole: int, warn: bool = False) -> str:
    """With `warn`, the bar changes colour as it fills."""
    percent = min(100 * used // max(whole, 1), 100)
    kind = "danger" if percent >= 90 else "warning" if percent >= 80 else ""
    return html(
        '{}<span class="consnap-meter"><span class="{}" style="width: {}%"></span></span>',
        _("%(used)s of %(whole)s") % {"used": amount(used), "whole": amount(whole)},
        f"consnap-{kind}" if warn and kind else "",
        percent,
    )


def size(document: Document) -> str:
    return share(document["size"], document["max_size"])


def exact_size(size: int) -> str:
    """Text that the API reads back as the same, for a form's field."""
    scales = {"TB": 10**12, "GB": 10**9, "MB": 10**6, "kB": 10**3, "B": 1}
    scales |= {"TiB": units.TIB, "GiB": units.GIB, "MiB": units.MIB, "KiB": units.KIB}
    count, unit = min((size // scale, unit) for unit, scale in scales.items() if not size % scale)
    return f"{count}{unit}"
