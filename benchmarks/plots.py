"""Drawing a figure: medians, with whiskers from quartile to quartile."""

from pathlib import Path

import numpy as np
from matplotlib import axes, figure, ticker

from benchmarks.results import Figure, Panel, Spread


def _draw(plot: axes.Axes, panel: Panel, colours: dict[str, str]) -> None:
    xs = list(dict.fromkeys(x for series in panel.series.values() for x in series))
    bars, width = isinstance(xs[0], str), 0.8 / len(panel.series)
    for index, (name, series) in enumerate(panel.series.items()):
        spreads = {x: Spread.of(samples) for x, samples in series.items() if samples}
        medians = np.array([spread.median for spread in spreads.values()])
        whiskers = abs(np.array([(s.low, s.high) for s in spreads.values()]).T - medians)
        style = {"yerr": whiskers, "label": name, "color": colours[name]}
        if bars:
            places = [xs.index(x) - 0.4 + width * (index + 0.5) for x in spreads]
            plot.bar(places, medians, width, error_kw={"linewidth": 0.8}, **style)
        else:
            plot.errorbar(list(spreads), medians, marker=".", elinewidth=0.8, **style)

    for axis in panel.log:
        getattr(plot, f"set_{axis}scale")("log")
        getattr(plot, f"{axis}axis").set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        getattr(plot, f"{axis}axis").set_minor_formatter(ticker.NullFormatter())
    if bars:
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if len(xs) > 4 else {}
        plot.set_xticks(range(len(xs)), xs, fontsize=9, **slant)
    elif "x" in panel.log:
        plot.set_xticks(xs)
    plot.set(xlabel=panel.x_label, ylabel=panel.y_label, axisbelow=True)
    plot.grid(axis="y", alpha=0.3)
    plot.spines[["top", "right"]].set_visible(False)


def save(result: Figure, folder: Path, accelerator: str) -> None:
    page = figure.Figure(figsize=(12, 4), layout="constrained")
    page.suptitle(f"{result.title} ({accelerator.upper()})")
    names = dict.fromkeys(name for panel in result.panels for name in panel.series)
    colours = {name: f"C{index}" for index, name in enumerate(names)}
    legend = {}
    for index, panel in enumerate(result.panels):
        plot = page.add_subplot(1, len(result.panels), index + 1)
        _draw(plot, panel, colours)
        handles, labels = plot.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    if len(legend) > 1:
        page.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend))
    page.savefig(folder / f"{result.name}.png", dpi=80)
