"""Any kind of model, as an ONNX file's path or contents."""

import inspect
import io
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from ufoc import _text_model
from ufoc._export_check import check_export, compare

# The newest that every supported PyTorch exports without a converter.
OPSET = 17


def onnx_of(model: Any, example: Any, checks: bool, lengths: Sequence[int] = ()) -> str | bytes:
    """If `checks`, a module's export is compared with it. One with `lengths` takes tokens."""
    if is_module(model):
        return (
            export_on_tokens(model, lengths, checks) if lengths else export(model, example, checks)
        )
    if isinstance(model, Mapping):
        raise TypeError("the model looks like a state_dict; load it into its module, and give that")
    if example is not None:
        raise ValueError("example= is only for a torch.nn.Module; leave it out")
    if isinstance(model, str | os.PathLike):
        return os.fsdecode(model)
    if isinstance(model, bytes | bytearray | memoryview):
        return bytes(model)
    # torch.onnx.export returns an ONNXProgram, which holds the model.
    proto = getattr(model, "model_proto", model)
    if hasattr(proto, "SerializeToString"):
        return bytes(proto.SerializeToString())
    raise TypeError(
        "the model must be a path, bytes, an onnx.ModelProto, a torch.onnx.ONNXProgram or a "
        f"torch.nn.Module, not {type(model).__name__}; export others to ONNX first"
    )


def is_module(model: Any) -> bool:
    return "torch" in sys.modules and isinstance(model, sys.modules["torch"].nn.Module)


def export(model: Any, example: Any, checks: bool) -> bytes:
    """Exports in evaluation mode, and leaves the model as it was."""
    if example is None:
        raise ValueError("a torch.nn.Module needs example=, such as torch.zeros(1, 3, 32, 32)")
    with ExitStack() as stack:
        try:
            model = stack.enter_context(plain(model))
            inputs = inputs_of(model, example)
            stack.enter_context(taking_only(model, list(inputs)))
            exported = by_either_exporter(model, inputs)
        except Exception as error:
            remedy = "install onnx" if "not installed" in str(error) else "check example="
            raise ValueError(f"PyTorch cannot export the model ({error}); {remedy}") from error
        if checks:
            check_export(model, inputs, exported)
    return exported


def export_on_tokens(model: Any, lengths: Sequence[int], checks: bool) -> bytes:
    """With a free length. Tracing can fix it by mistake, so the export is compared at each."""
    with ExitStack() as stack:
        try:
            model = stack.enter_context(plain(model))
            inputs = _text_model.example(model, lengths[-1])
            module, outputs = _text_model.on_tokens(model, list(inputs.values()))
            with warnings.catch_warnings():
                # The exporter doubts much in these models, and the comparison settles it.
                warnings.simplefilter("ignore" if checks else "default")
                axes = {name: {1: "tokens"} for name in inputs}
                exported = by_either_exporter(
                    module, inputs, output_names=outputs, dynamic_axes=axes
                )
        except Exception as error:
            remedy = "install onnx" if "not installed" in str(error) else "check lengths="
            raise ValueError(
                f"PyTorch cannot export the model for {lengths[-1]} tokens ({error}); {remedy}, "
                "and that forward takes input_ids and attention_mask"
            ) from error
        for length in lengths if checks else []:
            probes = [_text_model.example(model, length, seed) for seed in (1, 2)]
            compare(module, probes, exported, length)
    return exported


def unwrapped(module: Any) -> Any:
    """The module inside `torch.compile`, `DataParallel` and `DistributedDataParallel`."""
    if not is_module(module):
        return module
    from torch.nn.parallel import DataParallel, DistributedDataParallel

    if isinstance(module, DataParallel | DistributedDataParallel):
        return unwrapped(module.module)
    original = getattr(module, "_orig_mod", None)
    return module if original is None else unwrapped(original)


@contextmanager
def plain(model: Any) -> Iterator[Any]:
    """The model in evaluation mode and without wrappers, which the exporters cannot see through."""
    with ExitStack() as undo:
        for module in list(model.modules()):
            undo.callback(setattr, module, "training", module.training)
            # Observers of quantized models update their buffers even in evaluation mode.
            for buffer in module.buffers(recurse=False):
                undo.callback(setattr, buffer, "data", buffer.data)
                buffer.data = buffer.data.clone()
            # `module.compile()` leaves this.
            if compiled := getattr(module, "_compiled_call_impl", None):
                undo.callback(setattr, module, "_compiled_call_impl", compiled)
                module._compiled_call_impl = None
            for name, child in list(module._modules.items()):
                if unwrapped(child) is not child:
                    undo.callback(module._modules.__setitem__, name, child)
                    module._modules[name] = unwrapped(child)
        yield unwrapped(model).eval()


def parameters_of(model: Any) -> list[inspect.Parameter]:
    """Those of `forward`. A TorchScript module has no signature, but a schema."""
    if schema := getattr(model.forward, "schema", None):
        by_position = inspect.Parameter.POSITIONAL_ONLY
        return [
            inspect.Parameter(each.name.split(".")[0], by_position) for each in schema.arguments[1:]
        ]
    return list(inspect.signature(model.forward).parameters.values())


def inputs_of(model: Any, example: Any) -> dict[str, Any]:
    """One row of each input, by the name of its parameter of `forward` and in their order."""
    import torch

    parameters = parameters_of(model)
    names = [each.name for each in parameters if each.kind < each.VAR_POSITIONAL]
    if isinstance(example, Mapping):
        names += [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
        if any(each.kind == each.VAR_KEYWORD for each in parameters):
            names += [name for name in example if name not in names]
        if not set(example) <= set(names):
            raise ValueError(f"the example's names must be among {names}")
        example = {name: example[name] for name in names if name in example}
    else:
        example = example if isinstance(example, tuple) else (example,)
        rest = next((each.name for each in parameters if each.kind == each.VAR_POSITIONAL), "input")
        names += [f"{rest}{index or ''}" for index in range(len(example) - len(names))]
        example = dict(zip(names, example, strict=False))
    weights = next(
        (each for each in model.parameters() if each.is_floating_point()), torch.zeros(0)
    )

    def first_row(rows: Any) -> Any:
        row = torch.as_tensor(rows, device=weights.device)[:1].detach()
        return row.to(weights.dtype) if row.is_floating_point() else row

    return {name: first_row(rows) for name, rows in example.items()}


@contextmanager
def taking_only(model: Any, names: list[str]) -> Iterator[None]:
    """Hides `forward`'s other parameters, whose defaults the exporter would turn into inputs."""
    parameters, forward = parameters_of(model), model.forward
    leading = [each.name for each in parameters if each.kind < each.VAR_POSITIONAL]
    is_variadic = any(each.kind == each.VAR_POSITIONAL for each in parameters)
    keywords = {each.name for each in parameters if each.kind == each.KEYWORD_ONLY}
    if hasattr(forward, "schema") or names == leading == [each.name for each in parameters]:
        yield
        return

    def narrowed(*inputs: Any) -> Any:
        ordered: list[Any] = []
        named: dict[str, Any] = {}
        for index, (name, rows) in enumerate(zip(names, inputs, strict=True)):
            is_extra = is_variadic and index >= len(leading) and name not in keywords
            if not named and (is_extra or leading[index : index + 1] == [name]):
                ordered.append(rows)
            else:
                named[name] = rows
        return forward(*ordered, **named)

    with ExitStack() as undo:
        if "forward" in vars(model):
            undo.callback(setattr, model, "forward", forward)
        else:
            undo.callback(delattr, model, "forward")
        model.forward = narrowed
        yield


def by_either_exporter(model: Any, inputs: dict[str, Any], **names_and_axes: Any) -> bytes:
    """Tracing is quick and needs no further package; the newer exporter knows more operators."""
    import torch

    has_newer = "dynamo" in inspect.signature(torch.onnx.export).parameters
    file, choice = io.BytesIO(), {"dynamo": False} if has_newer else {}
    # A model may change its inputs in place.
    rows = tuple(row.clone() for row in inputs.values())
    names = {"input_names": list(inputs), **names_and_axes}
    with warnings.catch_warnings():
        for category in (DeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        try:
            torch.onnx.export(model, rows, file, opset_version=OPSET, **names, **choice)
        except Exception as error:
            try:
                newer = torch.onnx.export(model, rows, dynamo=True, verbose=False, **names)
            except Exception:
                raise error from None
            return bytes(newer.model_proto.SerializeToString())
    return file.getvalue()
