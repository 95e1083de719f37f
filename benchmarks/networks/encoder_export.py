"""Writes the encoder layer as an ONNX file."""

from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from networks.encoder import EPSILON, HEADS, TOKENS, WIDTH, parameters

OPSET, IR_VERSION = 20, 9


def export(path: Path) -> None:
    constants = {f"parameter{index}": array for index, array in enumerate(parameters())}
    unused, nodes = iter(list(constants)), list[onnx.NodeProto]()

    def add(operator: str, *inputs: str, **attributes: float | list[int]) -> str:
        name = f"{operator}{len(nodes)}"
        nodes.append(helper.make_node(operator, inputs, [name], name))
        nodes[-1].attribute.extend(helper.make_attribute(*pair) for pair in attributes.items())
        return name

    def dense(x: str) -> str:
        return add("Add", add("MatMul", x, next(unused)), next(unused))

    def norm(x: str, which: int) -> str:
        gain, bias = (f"parameter{12 + 2 * which + part}" for part in range(2))
        return add("LayerNormalization", x, gain, bias, epsilon=EPSILON)

    queries, keys, values = (
        add("Transpose", add("Reshape", dense("x"), "split"), perm=perm)
        for perm in ([0, 2, 1, 3], [0, 2, 3, 1], [0, 2, 1, 3])
    )
    weights = add("Softmax", add("Div", add("MatMul", queries, keys), "root"))
    means = add("Transpose", add("MatMul", weights, values), perm=[0, 2, 1, 3])
    stream = norm(add("Add", "x", dense(add("Reshape", means, "joined"))), 0)
    result = norm(add("Add", stream, dense(add("Gelu", dense(stream)))), 1)

    shapes = {"split": [1, TOKENS, HEADS, WIDTH // HEADS], "joined": [1, TOKENS, WIDTH]}
    constants["root"] = np.array((WIDTH // HEADS) ** 0.5, np.float32)
    initializers = [numpy_helper.from_array(array, name) for name, array in constants.items()]
    initializers += [numpy_helper.from_array(np.array(dims), name) for name, dims in shapes.items()]
    ends = (
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, shapes["joined"])]
        for name in ("x", result)
    )
    graph = helper.make_graph(nodes, path.stem, next(ends), next(ends), initializers)
    opsets = [helper.make_opsetid("", OPSET)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION), path)
