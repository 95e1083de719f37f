"""Runs an earlier build and this one in turns, each on its own plan, and gives their ratios."""

import argparse
import statistics
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from harness import link, programs
from harness.deployment import Deployment, Session
from results.markdown import table

FIGURES: dict[str, Callable[[Session], float]] = {
    "Cold MB": lambda run: run.stats["bytes"]["total"] / 1e6,
    "Cold s": lambda run: run.stats["seconds"]["total"],
    "Online s": lambda run: run.stats["seconds"]["online"],
    "CPU s, both programs": lambda run: run.server.cpu_seconds + run.client.cpu_seconds,
}


def row(name: str, pairs: list[tuple[Session, Session]]) -> list[str]:
    before, now = ([FIGURES[name](pair[side]) for pair in pairs] for side in (0, 1))
    ratios = [new / old for old, new in zip(before, now, strict=True)]
    return [name, *(f"{statistics.median(each):.3f}" for each in (before, now, ratios))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    programs.add_arguments(parser, keeps_plans=False)
    add = parser.add_argument
    add("input", type=Path, metavar="DATA", help="one input")
    add("earlier", type=Path, metavar="DIR", help="holds the earlier ufo-run")
    add("earlier_plan", type=Path, metavar="EARLIER.bin")
    add("plan", type=Path, metavar="PLAN.bin")
    link.add_argument(parser)
    add("--threads", type=programs.positive, default=1, metavar="N", help="per party (default: 1)")
    add("--repetitions", type=programs.positive, default=9, metavar="N", help="default: 9")
    arguments = parser.parse_args()
    with programs.opened(arguments) as tools:
        earlier = replace(tools, ufo_run=programs.locate("ufo-run", arguments.earlier))
        before = Deployment(earlier, arguments.earlier_plan, arguments.threads)
        now = Deployment(tools, arguments.plan, arguments.threads)
        route = link.route(arguments.link, tools.scratch)
        pairs = [
            (before.session(arguments.input, route), now.session(arguments.input, route))
            for _ in range(arguments.repetitions)
        ]
    table(["Median", "Earlier", "Now", "Now / earlier"], [row(name, pairs) for name in FIGURES])


if __name__ == "__main__":
    main()
