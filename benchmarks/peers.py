"""Runs UFO and SecretFlow SPU in turn and compares them; then runs UFO over shaped links."""

import argparse
import shlex
import statistics
from collections.abc import Callable
from dataclasses import astuple
from functools import partial
from pathlib import Path

from harness import link, programs, subjects
from harness.deployment import Deployment
from harness.link import Link
from harness.programs import Programs, positive
from harness.subjects import Subject
from networks import encoder
from networks.architectures import NETWORKS
from results import figures
from results.figures import Figures
from results.markdown import megabytes, paragraph, progress, ratio, section, table
from rivals import spu_peer

SPU = "SPU"


class Comparison:
    def __init__(self, tools: Programs, arguments: argparse.Namespace) -> None:
        self.tools, self.arguments = tools, arguments
        venv = arguments.spu_venv
        self.spu_python: Path | None = spu_peer.install(venv) if venv else arguments.spu_python

    def deploy(self, subject: Subject, backend: str, network: str) -> Deployment:
        options = [*shlex.split(self.arguments.ufoc_options), f"--linear={backend}"]
        plan = subject.compile(self.tools, *options, f"--network={network}")
        return Deployment(self.tools, plan, self.arguments.threads)

    def contenders(self, subject: Subject) -> dict[str, Callable[[], Figures]]:
        scratch = self.tools.scratch
        inputs = subject.inputs(scratch), subject.inputs(scratch, self.arguments.warm_inputs)
        contenders: dict[str, Callable[[], Figures]] = {
            backend: partial(self.deploy(subject, backend, "lan").measure, *inputs)
            for backend in self.arguments.linear
        }
        if self.spu_python:
            spu = spu_peer.Spu(self.spu_python, scratch / subject.name, self.arguments.threads)
            spu.compile(subject.name)
            contenders[SPU] = spu.measure
        return contenders

    def measure(self, subject: Subject) -> dict[str, Figures]:
        """Takes turns, so that a change in the machine's load meets all systems alike."""
        contenders = self.contenders(subject)
        runs: dict[str, list[Figures]] = {name: [] for name in contenders}
        for repetition in range(self.arguments.repetitions):
            for name, measure in contenders.items():
                if name != SPU or repetition < self.arguments.spu_repetitions:
                    progress(f"running {subject.name}: {name}")
                    runs[name].append(measure())
        return {name: figures.medians(each) for name, each in runs.items()}

    def shaped_row(self, subject: Subject, backend: str, network: str, shaped: Link) -> list[str]:
        deployment = self.deploy(subject, backend, network)
        inputs, count = subject.inputs(self.tools.scratch), self.arguments.repetitions
        progress(f"running {subject.name}: {backend} over {network}")
        runs = [deployment.session(inputs, shaped.route).stats for _ in range(count)]
        cold = statistics.median(run["seconds"]["total"] for run in runs)
        online = statistics.median(run["seconds"]["online"] for run in runs)
        predicted = runs[0]["predicted_cold_seconds"]["total"]
        traffic = [megabytes(runs[0]["bytes"]["total"]), str(runs[0]["online_rounds"])]
        times = [f"{online:.2f}", f"{cold:.2f}", f"{predicted:.2f}", f"{predicted / cold - 1:+.0%}"]
        return [subject.name, backend, network, *traffic, *times]


def print_method(arguments: argparse.Namespace, with_spu: bool) -> None:
    section(
        "Method",
        f"""Two processes over loopback, with {arguments.threads} thread(s) each; medians of
        {arguments.repetitions} run(s). Options: {arguments.ufoc_options or "none"}. Cold is
        one inference on a fresh connection; the whole process adds both programs' start-up. Warm is
        the mean of {arguments.warm_inputs} inferences on one connection, without set-up. Online
        time and memory are the cold run's.""",
    )
    if with_spu:
        paragraph(
            f"""SPU {spu_peer.VERSION} runs Cheetah with Ferret in 64-bit fixed point, on the same
            architecture with random weights that the server keeps whole; medians of
            {min(arguments.repetitions, arguments.spu_repetitions)} run(s). Its warm run is its
            second, which also uses the OTs left over from the first. It has no offline phase, so
            its online figures are its warm ones. It counts no rounds: that row has the messages of
            the party that sends more."""
        )


def print_comparison(subject: Subject, measured: dict[str, Figures]) -> None:
    compared = [name for name in measured if name != SPU and SPU in measured]
    rows = []
    for index, (label, unit, decimals) in enumerate(figures.ROWS):
        values = {name: astuple(each)[index] for name, each in measured.items()}
        cells = [f"{value / unit:.{decimals}f}" for value in values.values()]
        rows.append([label, *cells, *(ratio(values[SPU], values[name]) for name in compared)])
    section(subject.name, subjects.provenance(subject))
    table(["", *measured, *(f"{SPU} / {name}" for name in compared)], rows)


def print_links(links: dict[str, Link]) -> None:
    def row(name: str, shaped: Link) -> list[str]:
        megabits, round_trip = link.NETWORKS[name]
        rate = [f"{megabits:.0f}", f"{shaped.measured_megabits():.0f}"]
        return [name, *rate, f"{round_trip:.2f}", f"{shaped.measured_round_trip_ms():.2f}"]

    section("Shaped links", "A relay on loopback limits the rate of each direction and delays it.")
    header = ["Link", "Mbit/s", "measured", "Round trip, ms", "measured"]
    table(header, [row(name, shaped) for name, shaped in links.items()])


def print_shaped_runs(comparison: Comparison, models: list[Subject]) -> None:
    relay, arguments = link.build_relay(comparison.tools.scratch), comparison.arguments
    links = {name: Link(relay, *link.NETWORKS[name]).compensated() for name in arguments.links}
    print_links(links)
    rows = [
        comparison.shaped_row(subject, backend, network, shaped)
        for subject in models
        for backend in arguments.linear
        for network, shaped in links.items()
    ]
    paragraph("One cold inference, with a plan that was compiled for the link:")
    header = ["Model", "Linear", "Link", "MB", "Rounds", "Online s", "Cold s", "Predicted s"]
    table([*header, "Error"], rows)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    programs.add_arguments(parser)
    subjects.add_arguments(parser)
    add = parser.add_argument
    models = [*NETWORKS, encoder.NAME]
    add("--models", nargs="+", choices=models, default=["minionn", "resnet20", "resnet32"])
    add("--linear", nargs="+", choices=["auto", "ot", "lattice"], default=["auto"])
    add("--links", nargs="*", choices=link.NETWORKS, default=link.NETWORKS, help="may be empty")
    add("--ufoc-options", default="", help="for every plan")
    add("--threads", type=positive, default=1, metavar="N", help="per party (default: 1)")
    add("--warm-inputs", type=positive, default=4, metavar="N", help="default: 4")
    add("--repetitions", type=positive, default=3, metavar="N", help="default: 3")
    add("--spu-repetitions", type=positive, default=1, metavar="N", help="at most (default: 1)")
    spu = parser.add_mutually_exclusive_group(required=True)
    spu.add_argument("--spu-python", type=Path, metavar="PYTHON", help="a Python that has SPU")
    spu.add_argument("--spu-venv", type=Path, metavar="DIR", help="install SPU here, from PyPI")
    spu.add_argument("--skip-spu", action="store_true")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    with programs.opened(arguments) as tools:
        comparison = Comparison(tools, arguments)
        names = dict.fromkeys(arguments.models)
        models = [subjects.named(name, arguments, tools.scratch) for name in names]
        print_method(arguments, with_spu=comparison.spu_python is not None)
        for subject in models:
            print_comparison(subject, comparison.measure(subject))
        if arguments.links:
            print_shaped_runs(comparison, models)
    paragraph("Every UFO run gave the output of `--clear` and sent exactly the predicted bytes.")


if __name__ == "__main__":
    main()
