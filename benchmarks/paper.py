"""Prints the UFO paper's experiments as real runs measure them, beside the paper's figures."""

import argparse
import statistics
from dataclasses import dataclass, field, replace
from pathlib import Path

from harness import programs, subjects
from harness.programs import Programs, Stats, call
from harness.subjects import Subject
from networks.architectures import NETWORKS, lone_convolution
from results import attribution, published
from results.markdown import megabytes, paragraph, ratio, section, table

EXPERIMENTS = ("convolutions", "residual", "ablation")
PASSES = ("fuse", "residual", "msb")
# The fewest that the compiler takes as representative.
CONVOLUTION_CALIBRATION_ROWS = 48


@dataclass(frozen=True)
class Setting:
    disabled: frozenset[str] = frozenset()
    weight_bits: int = 2
    act_bits: int = 6
    one_bit_digits: bool = True

    def without(self, *passes: str) -> "Setting":
        return replace(self, disabled=self.disabled.union(passes))

    def with_default_digits(self) -> "Setting":
        return replace(self, one_bit_digits=False)

    def options(self) -> list[str]:
        widths = [f"--weight-bits={self.weight_bits}", f"--act-bits={self.act_bits}"]
        digits = ["--digit-bits=1"] if self.one_bit_digits else ["--linear=ot"]
        return widths + digits + [f"--disable={name}" for name in sorted(self.disabled)]


DEFAULT = Setting()
PLAIN = DEFAULT.without(*PASSES)
BASELINE = Setting(weight_bits=8, act_bits=8).without("winograd", *PASSES)
STEPS = {
    "W8A8, direct, no pass": BASELINE,
    "+ W2A6": PLAIN.without("winograd"),
    "+ Winograd": PLAIN,
    "+ `residual`": DEFAULT.without("fuse", "msb"),
    "+ `fuse`": DEFAULT.without("msb"),
    "+ `msb` (the default)": DEFAULT,
}


@dataclass
class Runs:
    """Runs each plan of one model once, however many tables show it."""

    tools: Programs
    subject: Subject
    finished: dict[Setting, Stats] = field(default_factory=dict)

    def plan(self, setting: Setting) -> Path:
        return self.subject.compile(self.tools, *setting.options())

    def stats(self, setting: Setting) -> Stats:
        if setting not in self.finished:
            inputs = self.subject.inputs(self.tools.scratch)
            self.finished[setting] = self.tools.run(self.plan(setting), inputs)
        return self.finished[setting]


def print_convolutions(tools: Programs, count: int) -> None:
    rows: list[list[str]] = []
    for shape, quoted in list(published.CONVOLUTION_MB.items())[:count]:
        name, network = "conv-{}-{}-{}".format(*shape), lone_convolution(*shape)
        subject = subjects.generated(name, network, CONVOLUTION_CALIBRATION_ROWS, tools.scratch)
        thin = {network.layers[0].name, network.layers[-1].name}
        for bits, paper_mb in quoted.items():
            row = ["{0}x{0}, {1} to {2}".format(*shape), f"W2A{bits}", f"{paper_mb:.2f}"]
            for setting in (Setting(act_bits=bits), Setting(act_bits=bits).with_default_digits()):
                row += convolution_cells(Runs(tools, subject).stats(setting), thin, paper_mb)
            rows.append(row)
    section(
        "Convolutions",
        """MB of a whole cold run: a 3x3 convolution with random weights, the ReLU and
        requantization on both sides of it, all OTs and the connection's set-up. The 1x1 layers that
        start and end the network are counted too; "thin" is their part. `k=1` is `--digit-bits 1`,
        the paper's protocol; "gain" is the paper's traffic over ours.""",
    )
    table(
        ["Size, channels", "Bits", "Paper", "k=1", "thin", "gain", "Default", "thin", "gain"], rows
    )


def convolution_cells(stats: Stats, thin: set[str], paper_mb: float) -> list[str]:
    total = stats["bytes"]["total"]
    thin_bytes = sum(layer["bytes"]["total"] for layer in stats["layers"] if layer["node"] in thin)
    return [megabytes(total), megabytes(thin_bytes), ratio(paper_mb * 1e6, total)]


def print_residuals(models: list[Runs]) -> None:
    rows = [residual_row(runs) for runs in models]
    section(
        "Residual protocol",
        """Online MB of the residual connections alone, at W2A6: each skip's product with its scale,
        and the conversions of both branches before the addition. """
        + " ".join(subjects.provenance(runs.subject) for runs in models),
    )
    table(["Model", "`--disable residual`", "Default", "Gain", "Paper's gain"], rows)


def residual_row(runs: Runs) -> list[str]:
    def own_bytes(setting: Setting) -> float:
        ir = call(runs.tools.ufoc, "inspect", runs.plan(setting))
        return attribution.residual_online_bytes(ir, runs.stats(setting))

    before, after = own_bytes(DEFAULT.without("residual")), own_bytes(DEFAULT)
    quoted = published.RESIDUAL_GAIN.get(runs.subject.name)
    measured = [megabytes(before), megabytes(after), ratio(before, after)]
    return [runs.subject.name, *measured, f"{quoted}x" if quoted else ""]


def print_steps(runs: Runs) -> None:
    def cells(setting: Setting) -> list[str]:
        sent = runs.stats(setting)["bytes"]
        return [megabytes(sent["online"]), megabytes(sent["total"])]

    rows = [
        [name, *cells(step), *cells(step.with_default_digits())] for name, step in STEPS.items()
    ]
    section(
        f"Step by step on {runs.subject.name}",
        f"MB of a cold run. {subjects.provenance(runs.subject)}",
    )
    table(["Step", "k=1 online", "k=1 total", "Default online", "Default total"], rows)
    first, last = runs.stats(BASELINE)["bytes"], runs.stats(DEFAULT)["bytes"]
    paragraph(
        f"""At k=1 the steps together gain {ratio(first["total"], last["total"])} in total and
        {ratio(first["online"], last["online"])} online. The paper reports {published.TOTAL_GAIN}x
        and {published.ONLINE_GAIN}x on ResNet-32 over a different baseline, CoPriv."""
    )


def print_passes(runs: Runs) -> None:
    settings = {"No pass": PLAIN}
    settings |= {f"Only `{name}`": Setting(PLAIN.disabled - {name}) for name in PASSES}
    settings |= {f"All but `{name}`": DEFAULT.without(name) for name in PASSES}
    settings |= {"All (the default)": DEFAULT, "All, Winograd off": DEFAULT.without("winograd")}
    rows = [
        [name, *pass_cells(runs.stats(each), runs.stats(PLAIN))] for name, each in settings.items()
    ]
    section(
        f"Pass by pass on {runs.subject.name}",
        "MB at W2A6 and k=1. The passes are `fuse`, `residual` and `msb`.",
    )
    table(["Passes", "Set-up", "Offline", "Online", "Total", "Online gain", "Rounds"], rows)
    direct, winograd = (
        runs.stats(each)["bytes"] for each in (DEFAULT.without("winograd"), DEFAULT)
    )
    paragraph(f"Winograd lowers the offline bytes {ratio(direct['offline'], winograd['offline'])}.")


def pass_cells(stats: Stats, plain: Stats) -> list[str]:
    sent = stats["bytes"]
    phases = map(megabytes, (sent["setup"], sent["offline"], sent["online"], sent["total"]))
    return [*phases, ratio(plain["bytes"]["online"], sent["online"]), str(stats["online_rounds"])]


def print_blocks(runs: Runs) -> None:
    blocks = attribution.blocks_of_nodes(runs.subject.model)
    settings = (BASELINE, PLAIN, DEFAULT, DEFAULT.with_default_digits())
    columns = [attribution.bytes_by_block(blocks, runs.stats(setting)) for setting in settings]
    rows, savings = [], []
    for block in sorted(columns[0]):
        baseline, plain, fused, wide = (column[block] for column in columns)
        savings.append((1 - plain / baseline, 1 - fused / plain))
        first, second = (f"{saving:.0%}" for saving in savings[-1])
        sizes = [megabytes(baseline), megabytes(plain), first, megabytes(fused), second]
        rows.append([str(block), *sizes, megabytes(wide)])
    first, second = (f"{statistics.mean(column):.0%}" for column in zip(*savings, strict=True))
    rows.append(["Mean", "", "", first, "", second, ""])
    first, second = f"{published.WINOGRAD_SAVING:.0%}", f"{published.FUSION_SAVING:.0%}"
    rows.append(["Paper", "", "", first, "", second, ""])
    section(
        f"Block by block on {runs.subject.name}",
        """Cold MB of each residual block, without the bytes that make OTs; k=1 but for the last
        column. The paper's second saving is that of fusion alone, ours that of all passes.""",
    )
    header = ["Block", "W8A8 direct", "W2A6 Winograd", "saved", "+ passes", "saved"]
    table([*header, "Default digits"], rows)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    programs.add_arguments(parser)
    subjects.add_arguments(parser)
    resnets = [name for name in NETWORKS if name != "minionn"]
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument(
        "--convolutions",
        type=programs.positive,
        default=len(published.CONVOLUTION_MB),
        metavar="N",
        help="run only the first N of the paper's convolutions",
    )
    parser.add_argument(
        "--residual-models", nargs="+", choices=resnets, default=["resnet20", "resnet32"]
    )
    parser.add_argument("--ablation-model", choices=resnets, default="resnet32")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    with programs.opened(arguments) as tools:
        names = {*arguments.residual_models, arguments.ablation_model}
        runs = {name: Runs(tools, subjects.named(name, arguments, tools.scratch)) for name in names}
        paragraph("Every plan has `--linear ot`; *default* means with no other change.")
        if "convolutions" in arguments.only:
            print_convolutions(tools, arguments.convolutions)
        if "residual" in arguments.only:
            print_residuals([runs[name] for name in arguments.residual_models])
        if "ablation" in arguments.only:
            for print_table in (print_steps, print_passes, print_blocks):
                print_table(runs[arguments.ablation_model])
    paragraph("Every run gave the output of `--clear` and sent exactly the predicted bytes.")


if __name__ == "__main__":
    main()
