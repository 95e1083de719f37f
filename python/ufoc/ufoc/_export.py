"""Any kind of model, as an ONNX file's path or contents."""

import inspect
import io
import os
import sys
import warnings
from collections.abc import Mapping
from typing import Any

# The newest that every supported PyTorch exports without a converter.
OPSET = 17


def onnx_of(model: Any, example: Any) -> str | bytes:
    if "torch" in sys.modules and isinstance(model, sys.modules["torch"].nn.Module):
        return export(model, example)
    if isinstance(model, Mapping):
        raise TypeError("the model looks like a state_dict; load it into its module, and give that")
    if example is not None:
        raise ValueError("example= is only for a torch.nn.Module; leave it out")
    if isinstance(model, str | os.PathLike):
        return os.fsdecode(model)
    if isinstance(model, bytes | bytearray | memoryview):
        return bytes(model)
    if hasattr(model, "SerializeToString"):
        return bytes(model.SerializeToString())
    raise TypeError(
        "the model must be a path, bytes, an onnx.ModelProto or a torch.nn.Module, not "
        f"{type(model).__name__}; export others to ONNX first"
    )


def export(model: Any, example: Any) -> bytes:
    """Exports in evaluation mode, and leaves the model as it was."""
    if example is None:
        raise ValueError("a torch.nn.Module needs example=, such as torch.zeros(1, 3, 32, 32)")
    modes = [(module, module.training) for module in model.modules()]
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)
            return by_either_exporter(model.eval(), *inputs_of(model, example))
    except Exception as error:
        remedy = "install onnx" if "not installed" in str(error) else "check example="
        raise ValueError(f"PyTorch cannot export the model ({error}); {remedy}") from error
    finally:
        for module, training in modes:
            module.training = training


def inputs_of(model: Any, example: Any) -> tuple[tuple[Any, ...], list[str]]:
    """One row of each input, and their names, which are those of `forward`'s parameters."""
    import torch

    names = list(inspect.signature(model.forward).parameters)
    if isinstance(example, Mapping):
        if set(example) != set(names[: len(example)]):
            raise ValueError(f"the example's names must be the first of {names}")
        example = tuple(example[name] for name in names[: len(example)])
    parameter = next(model.parameters(), torch.zeros(0))

    def first_row(rows: Any) -> Any:
        row = torch.as_tensor(rows, device=parameter.device)[:1]
        return row.to(parameter.dtype) if row.is_floating_point() else row

    inputs = tuple(map(first_row, example if isinstance(example, tuple) else (example,)))
    return inputs, names[: len(inputs)]


def by_either_exporter(model: Any, inputs: tuple[Any, ...], names: list[str]) -> bytes:
    """Tracing is quick and needs no further package; the newer exporter knows more operators."""
    import torch

    has_newer = "dynamo" in inspect.signature(torch.onnx.export).parameters
    file, choice = io.BytesIO(), {"dynamo": False} if has_newer else {}
    try:
        torch.onnx.export(model, inputs, file, input_names=names, opset_version=OPSET, **choice)
    except Exception as error:
        try:
            newer = torch.onnx.export(model, inputs, input_names=names, dynamo=True, verbose=False)
        except Exception:
            raise error from None
        return bytes(newer.model_proto.SerializeToString())
    return file.getvalue()
