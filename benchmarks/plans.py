"""Measures one cold inference of plans that are already compiled, on loopback or a shaped link."""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path

from harness import link, programs
from harness.deployment import Deployment, Session
from results.markdown import megabytes, progress, table

COLUMNS: dict[str, Callable[[Session], float]] = {
    "Cold s": lambda run: run.stats["seconds"]["total"],
    "Online s": lambda run: run.stats["seconds"]["online"],
    "Predicted s": lambda run: run.stats["predicted_cold_seconds"]["total"],
    "Server's GB": lambda run: run.server.peak_bytes / 1e9,
    "Client's GB": lambda run: run.client.peak_bytes / 1e9,
}


def row(plan: Path, runs: list[Session]) -> list[str]:
    stats = runs[0].stats
    medians = (f"{statistics.median(map(figure, runs)):.3f}" for figure in COLUMNS.values())
    return [plan.stem, megabytes(stats["bytes"]["total"]), str(stats["online_rounds"]), *medians]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    programs.add_arguments(parser, keeps_plans=False)
    add = parser.add_argument
    add("input", type=Path, metavar="DATA", help="one input")
    add("files", type=Path, nargs="+", metavar="PLAN.bin")
    link.add_argument(parser)
    add("--threads", type=programs.positive, default=1, metavar="N", help="per party (default: 1)")
    add("--repetitions", type=programs.positive, default=3, metavar="N", help="default: 3")
    arguments = parser.parse_args()
    with programs.opened(arguments) as tools:
        route = link.route(arguments.link, tools.scratch)
        runs: dict[Path, list[Session]] = {plan: [] for plan in arguments.files}
        for plan in arguments.files * arguments.repetitions:
            progress(f"running {plan}")
            deployment = Deployment(tools, plan, arguments.threads)
            runs[plan].append(deployment.session(arguments.input, route))
    table(["Plan", "MB", "Rounds", *COLUMNS], [row(*each) for each in runs.items()])


if __name__ == "__main__":
    main()
