"""Times `infer` from Python beside `ufo-run`, then makes many calls across a server's restart."""

import argparse
import re
import statistics
import time
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import ufo_run
from harness import programs
from harness.deployment import Deployment
from harness.processes import listening
from harness.programs import BenchmarkError, Programs
from results.markdown import table

PARTS = 10
PATIENCE_SECONDS = 600


def compare(tools: Programs, plan: Path, row: Path, turns: int) -> None:
    program, python, x, expected = [], [], np.load(row), np.load(tools.clear(plan, row))
    with (
        listening(str(tools.ufo_run), plan, "--listen=127.0.0.1:0", "--threads=1") as port,
        ufo_run.connect(f"127.0.0.1:{port}", threads=1) as client,
    ):
        for _ in range(turns):
            wait_until_prepared(client)
            program.append(Deployment(tools, plan, 1).session(row).stats["seconds"]["online"])
            start = time.perf_counter()
            answer = client.infer(x)
            python.append(time.perf_counter() - start)
            check(client, answer, expected)
    online, call = (1000 * statistics.median(times) for times in (program, python))
    figures = [f"{online:.1f}", f"{call:.1f}", f"{call / online:.2f}"]
    table(["Online ms of ufo-run", "ms of a prepared infer", "Ratio"], [figures])


def wait_until_prepared(client: ufo_run.Client) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not client.prepared:
        if time.monotonic() > deadline:
            raise BenchmarkError("the client prepares nothing; its server may have ended")
        time.sleep(0.01)


def check(client: ufo_run.Client, answer: ArrayLike, expected: ArrayLike) -> None:
    stats = client.stats
    if not np.array_equal(answer, expected) or stats["bytes"] != stats["predicted_bytes"]:
        raise BenchmarkError("an answer differs from that of --clear, or bytes from the prediction")


def endure(tools: Programs, plan: Path, data: Path) -> None:
    rows, expected = np.load(data), np.load(tools.clear(plan, data))
    port, client, levels = 0, None, []
    for half in np.array_split(np.arange(len(rows)), 2):
        with listening(str(tools.ufo_run), plan, f"--listen=127.0.0.1:{port}") as port:
            client = client or ufo_run.connect(f"127.0.0.1:{port}")
            for part in np.array_split(half, PARTS // 2):
                for at in part:
                    check(client, client.infer(rows[at])[0], expected[at])
                # Memory rises and falls within an offline phase.
                wait_until_prepared(client)
                levels.append([str(part[-1] + 1), *resident_megabytes()])
    table(["Calls, all exact", "Client's MB", "Server's MB"], levels)


def resident_megabytes() -> list[str]:
    """Of this process and its only child, on Linux."""
    child = Path("/proc/thread-self/children").read_text().strip()
    statuses = (Path("/proc", process, "status").read_text() for process in ("self", child))
    return [f"{int(re.findall(r'VmRSS:.* ([0-9]+) ', text)[0]) * 1024e-6:.0f}" for text in statuses]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    programs.add_arguments(parser, keeps_plans=False)
    parser.add_argument("plan", type=Path, metavar="PLAN.bin")
    parser.add_argument("data", type=Path, metavar="DATA.npy", help="a call for each row")
    parser.add_argument("--turns", type=programs.positive, default=21, help="default: 21")
    arguments = parser.parse_args()
    with programs.opened(arguments) as tools:
        if arguments.data.suffix != ".npy" or len(rows := np.load(arguments.data)) < PARTS:
            raise BenchmarkError(f"give a .npy file of at least {PARTS} rows")
        np.save(tools.scratch / "row.npy", rows[:1])
        compare(tools, arguments.plan, tools.scratch / "row.npy", arguments.turns)
        endure(tools, arguments.plan, arguments.data)


if __name__ == "__main__":
    main()
