"""Writes a generated network as an ONNX file."""

from pathlib import Path

import onnx
from onnx import TensorProto, helper, numpy_helper

from networks.architectures import INPUT, Layer, Network

OPSET, IR_VERSION = 17, 8


def export(network: Network, path: Path) -> None:
    shape = [1, network.channels, network.side, network.side]
    graph = helper.make_graph(
        [node for layer in network.layers for node in nodes(layer)],
        path.stem,
        [helper.make_tensor_value_info(INPUT, TensorProto.FLOAT, shape)],
        [helper.make_tensor_value_info(network.layers[-1].name, TensorProto.FLOAT, None)],
        [tensor for layer in network.layers for tensor in initializers(layer)],
    )
    opsets = [helper.make_opsetid("", OPSET)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION), path)


def initializers(layer: Layer) -> list[TensorProto]:
    return [
        numpy_helper.from_array(array, f"{layer.name}.{index}")
        for index, array in enumerate(layer.parameters)
    ]


def nodes(layer: Layer) -> list[onnx.NodeProto]:
    parameters = [f"{layer.name}.{index}" for index in range(len(layer.parameters))]
    name, inputs = layer.name, [*layer.operands, *parameters]
    if layer.kind == "dense":
        flat = f"{name}.flat"
        return [
            helper.make_node("Flatten", layer.operands, [flat], flat),
            helper.make_node("Gemm", [flat, *parameters], [name], name, transB=1),
        ]
    operator, window = operator_and_window(layer)
    node = helper.make_node(operator, inputs, [name], name)
    node.attribute.extend(helper.make_attribute(key, value) for key, value in window.items())
    return [node]


def operator_and_window(layer: Layer) -> tuple[str, dict[str, list[int]]]:
    def window(kernel: int, stride: int) -> dict[str, list[int]]:
        pads = [(kernel - 1) // 2] * 4
        return {"kernel_shape": [kernel] * 2, "strides": [stride] * 2, "pads": pads}

    if layer.kind == "conv":
        return "Conv", window(layer.parameters[0].shape[-1], layer.stride)
    operators: dict[str, tuple[str, dict[str, list[int]]]] = {
        "relu": ("Relu", {}),
        "add": ("Add", {}),
        "halving_mean": ("AveragePool", window(2, 2)),
        "halving_max": ("MaxPool", window(3, 2)),
        "global_mean": ("GlobalAveragePool", {}),
    }
    return operators[layer.kind]
