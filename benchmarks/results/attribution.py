"""Divides a run's bytes among the parts of a residual network."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import onnx

from harness.programs import BenchmarkError, Stats

IR_LINE = re.compile(r"^(%\d+) = (\w+)(.*?) : (\d+)x", re.MULTILINE)
CONVERSIONS = ("extend", "lift")


@dataclass(frozen=True)
class Op:
    name: str
    operands: list[str]
    scales_channels: bool


def residual_online_bytes(ir: str, stats: Stats) -> float:
    """Of each addition: the skip's product with its scale, and both branches' conversions."""
    ops = parse(ir)
    values: set[str] = set()
    for op in ops.values():
        if op.name == "add":
            values.update(*(residual_ops(ops, operand) for operand in op.operands))
    if not values:
        raise BenchmarkError("found no residual connection in the plan")
    return sum(layer["bytes"]["online"] for layer in stats["layers"] if layer["value"] in values)


def residual_ops(ops: dict[str, Op], value: str) -> list[str]:
    op = ops[value]
    if op.name in CONVERSIONS or op.scales_channels:
        return [value, *residual_ops(ops, op.operands[0])]
    return []


def parse(ir: str) -> dict[str, Op]:
    def op(name: str, text: str, channels: str) -> Op:
        per_channel = f"groups={channels}" in text.split() and "kernel=" not in text
        return Op(name, re.findall(r"%\d+", text), name == "conv" and per_channel)

    return {value: op(*rest) for value, *rest in IR_LINE.findall(ir)}


def blocks_of_nodes(model: Path) -> dict[str, int]:
    """Numbers residual blocks from 1. Nodes before the first and after the last are left out."""
    blocks: dict[str, int] = {}
    pending: list[str] = []
    block, previous = 0, ""
    for node in onnx.load(model, load_external_data=False).graph.node:
        pending.append(node.name or node.output[0])
        # The stem ends at the first ReLU, and a block at the ReLU after its addition.
        if node.op_type == "Relu" and (block == 0 or previous == "Add"):
            blocks.update({name: block for name in pending if block > 0})
            block, pending = block + 1, []
        previous = node.op_type
    return blocks


def bytes_by_block(blocks: dict[str, int], stats: Stats) -> Counter[int]:
    totals: Counter[int] = Counter()
    for layer in stats["layers"]:
        if layer["node"] in blocks:
            totals[blocks[layer["node"]]] += int(layer["bytes"]["total"])
    return totals
