"""Puts the ONNX project's node test cases through `ufoc` and a secure `ufo-run`.

Each case must pass or be refused. The exit status is 1 if any crashes, or is wrong and not among
those that docs/reference/accuracy.md explains.
"""

import argparse
import re
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import numpy as np
import onnx
from numpy.typing import NDArray

from harness import programs
from harness.programs import Argument, BenchmarkError, Programs
from networks import node_cases
from networks.node_cases import Case
from results.markdown import paragraph, section, table

BITS = 10
WIDTHS = [f"--{kind}-bits={BITS}" for kind in ("weight", "act", "residual")]
# The largest error, over the largest expected magnitude.
TOLERANCE = 0.02
TIMEOUT_SECONDS = 120
# In docs/reference/accuracy.md.
EXPLAINED = re.compile(
    r"averagepool_3d_dilations_large_count_include_pad_is_1_ceil_mode_is_True"
    r"|cast(like)?_FLOAT(16)?_to_U?INT4(_expanded)?"
    r"|gru_(seq_length|bidirectional)"
    r"|reciprocal_example"
    r"|reduce_min_default_axes_keepdims_example"
    r"|reduce_prod_default_axes_keepdims_(example|random)"
)


class Verdict(Enum):
    PASSED = "Passed"
    REFUSED = "Refused"
    WRONG = "Wrong"
    CRASHED = "Crashed"


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    detail: str = ""


def judge(tools: Programs, case: Case) -> Outcome:
    model, plan, inputs = (tools.scratch / name for name in ("case.onnx", "case.bin", "x.npy"))
    onnx.save(case.model, model)
    np.save(inputs, case.input)
    stopped = attempt(tools.ufoc, model, *WIDTHS, range_option(case.input), "-o", plan)
    if stopped := stopped or attempt(tools.ufo_run, plan, "--clear", "--input", inputs):
        return stopped
    if stopped := attempt(tools.ufo_run, plan, *tools.client_options(inputs)):
        return Outcome(Verdict.CRASHED, stopped.detail)
    outputs = secure_outputs(tools.scratch, len(case.expected))
    try:
        tools.checked_stats(plan, inputs)
    except BenchmarkError as error:
        return Outcome(Verdict.WRONG, str(error))
    faults = filter(None, map(fault, outputs, case.expected))
    return next((Outcome(Verdict.WRONG, detail) for detail in faults), Outcome(Verdict.PASSED))


def range_option(values: NDArray[np.float32]) -> str:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    return f"--input-range={low},{high if high > low else low + max(1, abs(low))}"


def attempt(program: Path, *arguments: Argument) -> Outcome | None:
    """Returns nothing if the program succeeds."""
    try:
        result = subprocess.run(
            [program, *arguments], capture_output=True, text=True, timeout=TIMEOUT_SECONDS
        )
    except subprocess.TimeoutExpired:
        return Outcome(Verdict.CRASHED, f"{program.name} did not end")
    if result.returncode == 0:
        return None
    refused = (
        result.returncode == 1 and "error:" in result.stderr and "panicked" not in result.stderr
    )
    message = " ".join(result.stderr.split("error:", 1)[-1].split())
    return Outcome(Verdict.REFUSED if refused else Verdict.CRASHED, f"{program.name}: {message}")


def secure_outputs(folder: Path, count: int) -> list[NDArray[np.float32]]:
    later = [folder / f"secure.{index}.npy" for index in range(1, count)]
    return [np.load(path) for path in (folder / "secure.npy", *later)]


def fault(output: NDArray[np.float32], expected: NDArray[np.float32]) -> str | None:
    # A model without a batch axis gets one in the output file.
    if output.shape not in (expected.shape, (1, *expected.shape)):
        return f"shape {output.shape} for {expected.shape}"
    error = np.abs(output - expected).max(initial=0) / (np.abs(expected).max(initial=0) or 1)
    return None if error <= TOLERANCE else f"off by {error:.1%} of the largest value"


def print_counts(judged: list[tuple[Case, Outcome]], by_operator: bool) -> None:
    def row(name: str, outcomes: list[Outcome]) -> list[str]:
        counts = Counter(outcome.verdict for outcome in outcomes)
        return [name, str(len(outcomes)), *(str(counts[verdict]) for verdict in Verdict)]

    operators = sorted({case.operator for case, _ in judged})
    section(
        "ONNX node tests",
        f"""The single-node tensor cases of onnx {onnx.__version__} for {len(operators)} operators,
        at {BITS} bits. The first input is the secret, and gives `--input-range`; the others are
        constants. A case passes if every element of a secure run is within {TOLERANCE:.0%} of the
        largest expected magnitude. A refusal is exit status 1 with a message.""",
    )
    rows = [
        row(name, [outcome for case, outcome in judged if case.operator == name])
        for name in (operators if by_operator else [])
    ]
    rows.append(row("All", [outcome for _, outcome in judged]))
    table(["Operator", "Cases", *(verdict.value for verdict in Verdict)], rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    programs.add_arguments(parser, keeps_plans=False)
    parser.add_argument(
        "--operators", nargs="+", help="default: those in docs/reference/operators.md"
    )
    parser.add_argument("--verbose", action="store_true", help="count by operator; list refusals")
    arguments = parser.parse_args()
    operators = set(arguments.operators or node_cases.documented_operators())
    with programs.opened(arguments) as tools:
        judged = [(case, judge(tools, case)) for case in node_cases.cases(operators)]
        if not judged:
            raise BenchmarkError("onnx has no case for these operators")
    print_counts(judged, by_operator=arguments.verbose)
    failures = {Verdict.WRONG, Verdict.CRASHED}
    for case, outcome in judged:
        if outcome.verdict in failures or (arguments.verbose and outcome.detail):
            paragraph(f"{outcome.verdict.value}: `{case.name}`, {outcome.detail}")
    failed = {(case.name, found.verdict) for case, found in judged if found.verdict in failures}
    return int(any(kind != Verdict.WRONG or not EXPLAINED.fullmatch(name) for name, kind in failed))


if __name__ == "__main__":
    sys.exit(main())
