"""The ONNX project's node test cases, as models with one input."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import numpy_helper
from onnx.backend.test.case.node import collect_testcases
from onnx.backend.test.case.test_case import TestCase

OPERATORS_PAGE = Path(__file__).resolve().parents[2] / "docs" / "reference" / "operators.md"


@dataclass(frozen=True)
class Case:
    name: str
    operator: str
    model: onnx.ModelProto
    input: NDArray[np.float32]
    expected: list[NDArray[np.float32]]


def documented_operators() -> set[str]:
    """Those in the first column of the page's tables, which are the ones that take a secret."""
    cells = re.findall(r"^\|([^|]*)\|", OPERATORS_PAGE.read_text(), re.MULTILINE)
    return {name for name in re.findall(r"`(\w+)`", " ".join(cells)) if onnx.defs.has(name)}


def cases(operators: set[str]) -> Iterator[Case]:
    """Leaves out cases of several nodes, and those whose values are not tensors of numbers."""
    with warnings.catch_warnings():
        # Some cases overflow on purpose while they compute their results.
        warnings.simplefilter("ignore")
        tests = collect_testcases()
    for test in tests:
        nodes = test.model.graph.node if test.model else []
        if len(nodes) == 1 and nodes[0].op_type in operators and (case := converted(test)):
            yield case


def converted(test: TestCase) -> Case | None:
    if not (test.model and test.data_sets):
        return None
    inputs, outputs = ([as_array(value) for value in values] for values in test.data_sets[0])
    graph = test.model.graph
    types = [value.type for value in (*graph.input, *graph.output)]
    if not all(each.tensor_type.elem_type not in (0, onnx.TensorProto.STRING) for each in types):
        return None
    for declared, array in zip(graph.input[1:], inputs[1:], strict=True):
        graph.initializer.append(numpy_helper.from_array(array, declared.name))
    del graph.input[1:]
    with np.errstate(all="ignore"):
        first, *expected = (array.astype(np.float32) for array in (inputs[0], *outputs))
    return Case(test.name.removeprefix("test_"), graph.node[0].op_type, test.model, first, expected)


def as_array(value: object) -> NDArray[np.generic]:
    if isinstance(value, onnx.TensorProto):
        return numpy_helper.to_array(value)
    return np.asarray(value, dtype=object if isinstance(value, list) else None)
