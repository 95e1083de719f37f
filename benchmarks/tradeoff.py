"""Measures accuracy against traffic for trained models, then prints and plots the points."""

import argparse
import re
import shlex
from pathlib import Path

import numpy as np
import onnxruntime

from harness import programs
from harness.programs import Argument, BenchmarkError, Programs
from results import points, tradeoff_plot
from results.markdown import progress, section, table
from results.points import FLOAT, Point

REWEIGHTED, NOT_REWEIGHTED = "With re-weighting", "Without re-weighting"


class Study:
    """One model with its data."""

    def __init__(self, tools: Programs, arguments: argparse.Namespace) -> None:
        self.tools, self.arguments = tools, arguments
        with np.load(arguments.test) as test:
            self.pictures, self.labels = (test[key][: arguments.test_rows] for key in "xy")
        self.test_set, self.one_input = tools.scratch / "test.npy", tools.scratch / "one.npy"
        np.save(self.test_set, self.pictures)
        np.save(self.one_input, self.pictures[:1])

    def measure_float(self) -> None:
        session = onnxruntime.InferenceSession(str(self.arguments.model))
        name = session.get_inputs()[0].name
        mean, std = (
            np.array(text.split(","), float) for text in (self.arguments.mean, self.arguments.std)
        )
        rows = (((x / 255 - mean) / std).transpose(2, 0, 1) for x in self.pictures)
        scores = [session.run(None, {name: row[None].astype(np.float32)})[0] for row in rows]
        self.record(FLOAT, "", 0, [int(row.argmax()) for row in scores])

    def measure_plan(self, series: str, options: list[str]) -> None:
        given = self.arguments
        data: list[Argument] = [
            "--calib",
            given.train,
            f"--mean={given.mean}",
            f"--std={given.std}",
        ]
        training = ["--finetune", given.train, f"--epochs={given.epochs}"] if given.epochs else []
        options = options + shlex.split(given.ufoc_options)
        plan = self.tools.compile(given.model, [*data, *training, *options])
        stats = self.tools.run(plan, self.one_input)
        cold_bytes = stats["bytes"]["total"]
        progress(f"one cold inference took {stats['seconds']['total']:.2f} s")
        scores = np.load(self.tools.clear(plan, self.test_set))
        are_labels = scores.dtype == np.int64
        answers = [int(row.item() if are_labels else row.argmax()) for row in scores]
        self.record(series, " ".join([*options, *training[2:]]), cold_bytes, answers)

    def record(self, series: str, options: str, cold_bytes: float, answers: list[int]) -> None:
        top1 = round(100 * float(np.mean(self.labels.ravel() == answers)), 2)
        cold_mb = round(cold_bytes / 1e6, 2)
        point = Point(self.arguments.name, series, options, cold_mb, top1, len(answers))
        progress(f"{series} {options}: {cold_mb} MB, top-1 {top1}%")
        points.record(self.arguments.points, point)


def measure(arguments: argparse.Namespace) -> None:
    with programs.opened(arguments) as tools:
        if not (arguments.drops or arguments.budgets or arguments.widths or arguments.reweighting):
            raise BenchmarkError("give --drops, --budgets, --widths or --reweighting")
        study = Study(tools, arguments)
        study.measure_float()
        for drop in arguments.drops:
            study.measure_plan(arguments.series or "Widths by tolerance", [f"--max-drop={drop}"])
        for budget in arguments.budgets:
            study.measure_plan(arguments.series or "Widths by budget", [f"--budget={budget}"])
        for options in arguments.widths:
            study.measure_plan(arguments.series or "Uniform widths", options)
        for options in arguments.reweighting:
            study.measure_plan(REWEIGHTED, options)
            study.measure_plan(NOT_REWEIGHTED, ["--disable=reweight", *options])


def report(arguments: argparse.Namespace) -> None:
    if not arguments.points.exists():
        raise SystemExit(f"error: {arguments.points} does not exist; `measure` makes it")
    measured = points.load(arguments.points)
    curves = [point for point in measured if point.series not in (REWEIGHTED, NOT_REWEIGHTED)]
    for model in dict.fromkeys(point.model for point in curves):
        print_curves(model, [p for each in points.by_series(curves, model).values() for p in each])
    if len(curves) < len(measured):
        print_reweighting(measured)
    if arguments.plot:
        tradeoff_plot.draw(curves, arguments.plot)


def print_curves(model: str, measured: list[Point]) -> None:
    def row(point: Point) -> list[str]:
        traffic = "" if point.series == FLOAT else f"{point.cold_mb:.1f}"
        return [spelled(point.options) or FLOAT, traffic, f"{point.top1:.2f}"]

    counts = " or ".join(sorted({f"{point.test_inputs:,}" for point in measured}))
    section(model, f"Top-1 on {counts} test inputs with `--clear`; MB of a real cold run.")
    table(["Plan", "MB", "Top-1 %"], map(row, measured))


def print_reweighting(measured: list[Point]) -> None:
    plain = {(p.model, p.options): p for p in measured if p.series == NOT_REWEIGHTED}
    rows = []
    for point in measured:
        before = plain.get((point.model, f"--disable=reweight {point.options}"))
        if point.series == REWEIGHTED and before:
            top1 = [f"{before.top1:.2f}", f"{point.top1:.2f}", f"{point.top1 - before.top1:+.2f}"]
            traffic = [f"{before.cold_mb:.1f}", f"{point.cold_mb:.1f}"]
            rows.append([f"{point.model} {spelled(point.options)}", *top1, *traffic])
    section("Bit re-weighting", "Top-1 and cold MB with `--disable reweight`, and by default.")
    table(["Plan", "Without, %", "With, %", "Gain", "Without, MB", "With, MB"], rows)


def spelled(options: str) -> str:
    return re.sub(r"--weight-bits=(\d+) --act-bits=(\d+)", r"W\1A\2", options).replace("=", " ")


def width_options(text: str) -> list[str]:
    found = re.fullmatch(r"W(\d+)A(\d+)", text, re.IGNORECASE)
    if not found:
        raise argparse.ArgumentTypeError("spell widths as in W4A6")
    return [f"--weight-bits={found[1]}", f"--act-bits={found[2]}"]


def add_measure_arguments(parser: argparse.ArgumentParser) -> None:
    programs.add_arguments(parser)
    add = parser.add_argument
    add("points", type=Path, metavar="POINTS.csv", help="made, or added to")
    add("name", help="minionn, resnet20 and resnet32 are drawn with the others' points")
    add("model", type=Path, metavar="MODEL.onnx", help="takes pictures, channels first")
    add("--train", type=Path, required=True, metavar="DATA", help="to calibrate and fine-tune on")
    add("--test", type=Path, required=True, metavar="TEST.npz", help="8-bit x, and y")
    add("--test-rows", type=programs.positive, metavar="N", help="default: all")
    add("--mean", default="0", metavar="A,B,C")
    add("--std", default="1", metavar="A,B,C")
    add("--drops", nargs="+", default=[], metavar="POINTS")
    add("--budgets", nargs="+", default=[], metavar="60MB")
    add("--widths", nargs="+", default=[], type=width_options, metavar="W4A6")
    add("--reweighting", nargs="+", default=[], type=width_options, metavar="W2A6")
    add("--epochs", type=programs.positive, metavar="N", help="fine-tune every plan")
    add("--ufoc-options", default="", help="for every plan")
    add("--series", help="the name of these points' curve")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    measuring = commands.add_parser("measure", help="compile plans and add their points")
    add_measure_arguments(measuring)
    measuring.set_defaults(command=measure)
    reporting = commands.add_parser("report", help="print the points, and plot them")
    reporting.add_argument("points", type=Path, metavar="POINTS.csv")
    reporting.add_argument("--plot", type=Path, metavar="FILE.svg")
    reporting.set_defaults(command=report)
    arguments = parser.parse_args()
    arguments.command(arguments)


if __name__ == "__main__":
    main()
