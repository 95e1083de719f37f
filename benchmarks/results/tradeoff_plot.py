"""Draws accuracy against traffic, one panel per model."""

from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from results import published
from results.points import FLOAT, Point, by_series

TITLES = {"minionn": "MiniONN", "resnet20": "ResNet-20", "resnet32": "ResNet-32"}
PEER_MARKERS = {"SPU": "s", "OpenCheetah": "D"}
# Text stays text, which keeps the file small; the salt makes it the same on every run.
STYLE = {"svg.fonttype": "none", "svg.hashsalt": "ufo", "font.size": 9}


def draw(points: list[Point], path: Path) -> None:
    models = sorted({point.model for point in points})
    names = dict.fromkeys(point.series for point in points if point.series != FLOAT)
    colours = {name: f"C{index}" for index, name in enumerate(names)}
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(max(6, 3.1 * len(models)), 3.3), layout="constrained")
        panels = figure.subplots(1, len(models), squeeze=False)[0]
        legend: dict[str, Line2D] = {}
        for panel, model in zip(panels, models, strict=True):
            draw_panel(panel, model, by_series(points, model), colours)
            legend |= {line.get_label(): line for line in panel.get_lines()}
        panels[0].set_ylabel("Top-1, %")
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
        figure.savefig(path, metadata={"Date": None})


def draw_panel(
    panel: Axes, model: str, series: dict[str, list[Point]], colours: dict[str, str]
) -> None:
    for name, points in series.items():
        if name != FLOAT:
            traffic, top1 = [each.cold_mb for each in points], [each.top1 for each in points]
            panel.plot(traffic, top1, "o-", markersize=3.5, color=colours[name], label=name)
    for point in series.get(FLOAT, []):
        panel.axhline(point.top1, color="grey", linestyle=":", label="Float model")
        for peer, traffic_mb in published.PEER_MB.get(model, {}).items():
            label = f"{peer}, at the float accuracy"
            panel.plot(traffic_mb, point.top1, f"k{PEER_MARKERS[peer]}", mfc="white", label=label)
    if model in published.END_TO_END:
        label = "The paper, with its own trained model"
        panel.plot(*published.END_TO_END[model], "k*", markersize=9, label=label)
    panel.set(title=TITLES.get(model, model), xscale="log", xlabel="Cold traffic, MB")
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    panel.xaxis.set_minor_formatter(NullFormatter())
    panel.spines[["top", "right"]].set_visible(False)
