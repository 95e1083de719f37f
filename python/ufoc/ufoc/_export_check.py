"""Compares a torch module with its export, which later steps take for the truth."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from ufoc import _native

# Of an output's L2 norm. Half floats, quantizers and GPUs round differently, layer after layer.
TOLERANCE = 1e-3
ROUNDING_TOLERANCE = 0.1
# Of an output's indices, where scores nearly tie.
TIES = 0.02
NOISE = 1e-6


class WrongExport(RuntimeError):
    kind = "model"


def check_export(model: Any, inputs: dict[str, Any], exported: bytes) -> None:
    # On a flat input, a normalization gives nothing but magnified rounding error.
    is_flat = any(row.min() == row.max() for row in inputs.values())
    compare(model, [*([] if is_flat else [inputs]), *varied(inputs)], exported, None)


def compare(model: Any, probes: list[dict[str, Any]], exported: bytes, length: int | None) -> None:
    """`length` fixes the export's number of tokens, if that is free."""
    import torch

    flat = [{name: row.flatten().tolist() for name, row in probe.items()} for probe in probes]
    found = _native.run_imported(exported, flat, length)
    if found is None:
        return
    try:
        with torch.no_grad():
            wanted = [
                list(tensors(model(*(row.clone() for row in probe.values())))) for probe in probes
            ]
    except Exception as error:
        return unchecked(f"the module fails on an input like the example ({error})")
    sizes = [[output.numel() for output in outputs] for outputs in wanted]
    if sizes != [[len(output) for output in outputs] for outputs in found]:
        return unchecked("the outputs of the two cannot be matched")
    rounds = b"QuantizeLinear" in exported or any(
        each.device.type != "cpu" or (each.is_floating_point() and each.element_size() < 4)
        for each in [*probes[0].values(), *model.parameters()]
    )
    at = f" at {length} tokens" if length else ""
    for index in range(len(wanted[0])):
        expected = torch.cat([outputs[index].flatten().cpu() for outputs in wanted])
        actual = torch.tensor([x for outputs in found for x in outputs[index]], dtype=torch.float64)
        if share := difference(actual, expected, rounds):
            raise WrongExport(
                f"PyTorch's export differs from the module by {share:.1%} in output {index}{at}: "
                f"{likely_cause(model)}. To accept the difference, give no_import_check=True"
            )
    return None


def varied(inputs: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Other inputs of the example's size, since one of zeros would hide most faults."""
    import torch

    generator = torch.Generator().manual_seed(0)

    def vary(row: Any, sign: int) -> Any:
        noise = torch.rand(row.shape, generator=generator).to(row.device)
        if not row.is_floating_point():
            return (noise * (int(row.max()) or 100)).round().to(row.dtype)
        return (row * (0.5 + noise) if row.any() else noise).to(row.dtype) * sign

    yield {name: vary(row, 1) for name, row in inputs.items()}
    # A negative input may take another branch. It may also be outside the domain of a root.
    yield {
        name: vary(row, -1 if (row < 0).any() or not row.any() else 1)
        for name, row in inputs.items()
    }


def tensors(outputs: Any) -> Iterator[Any]:
    """In the order of the export's outputs."""
    if isinstance(outputs, Mapping | list | tuple):
        for output in outputs.values() if isinstance(outputs, Mapping) else outputs:
            yield from tensors(output)
    elif hasattr(outputs, "numel"):
        yield outputs


def difference(found: Any, expected: Any, rounds: bool) -> float:
    """As a share of `expected`, or zero if rounding explains it."""
    if not expected.is_floating_point():
        share = float((found != expected).double().mean())
        return 0 if rounds or share <= TIES else share
    is_defined = expected.isfinite()
    found, expected = found[is_defined], expected[is_defined].double()
    error, size = float((found - expected).norm()), float(expected.norm())
    allowed = (ROUNDING_TOLERANCE if rounds else TOLERANCE) * size + NOISE * len(expected) ** 0.5
    return 0 if error <= allowed else error / max(size, NOISE)


def likely_cause(model: Any) -> str:
    for name, module in model.named_modules():
        if getattr(module, "divisor_override", None):
            return f"it drops the divisor_override of {name or 'the pool'}; scale the average"
    return (
        "an export keeps only the branches that the example takes, and drops some arguments, such "
        "as a pool's divisor_override; write that step in another way"
    )


def unchecked(reason: str) -> None:
    warnings.warn(f"the export was not compared with the module: {reason}", stacklevel=7)
