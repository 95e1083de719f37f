"""Torch modules, in the forms that training leaves them in."""

import numpy as np
import pytest
import torch
from torch import nn

import ufoc
from ufoc._export import onnx_of

X = torch.randn(100, 4, generator=torch.Generator().manual_seed(0))
FINE = {"weight_bits": 10, "act_bits": 10}


class Defaults(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(4, 3)

    def forward(self, x, scale=2.0, shift=None, *, rectify=True):
        y = self.layer(x) * scale if shift is None else self.layer(x + shift) * scale
        return y.relu() if rectify else y


class Branching(nn.Module):
    def forward(self, x):
        return x * 2 if x.sum() > 0 else x * 3


def assert_agrees(compiled, data, expected):
    assert np.allclose(compiled.simulate(data), expected.detach(), atol=0.1)


def test_default_arguments_are_no_inputs():
    model = Defaults()
    assert_agrees(ufoc.compile(model, example=X, calib=X, **FINE), X, model(X))
    data = {"shift": X.flip(0), "x": X}
    assert_agrees(ufoc.compile(model, example=data, calib=data, **FINE), data, model(**data))
    assert "forward" not in vars(model)


@pytest.mark.parametrize("wrapper", ["DataParallel", "compile", "trace"])
def test_wrappers_are_looked_through_and_left_in_place(wrapper):
    if wrapper == "compile" and torch.__version__ < "2.4":
        pytest.skip("this PyTorch cannot compile on every Python")
    if wrapper == "trace" and not hasattr(torch.jit, "trace"):
        pytest.skip("this PyTorch has no TorchScript")
    wrap = {
        "DataParallel": nn.DataParallel,
        "compile": lambda module: torch.compile(module, backend="eager"),
        "trace": lambda module: torch.jit.trace(module, X),
    }[wrapper]
    model = Defaults()
    inner = wrap(model)
    outer = nn.Sequential(inner)
    # PyTorch 1 cannot export a traced module inside an ordinary one.
    for wrapped in [inner] if wrapper == "trace" and torch.__version__ < "2" else [inner, outer]:
        assert_agrees(ufoc.compile(wrapped, example=X, calib=X, **FINE), X, model(X))
    assert outer[0] is inner and model.training


def test_an_onnx_program_is_a_model():
    pytest.importorskip("onnxscript")
    model = nn.Linear(4, 3).eval()
    program = torch.onnx.export(model, (X[:1],), dynamo=True, verbose=False)
    assert_agrees(ufoc.compile(program, calib=X, **FINE), X, model(X))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize(
    ("model", "cause"),
    [(nn.AvgPool2d(2, divisor_override=1), "divisor_override"), (Branching(), "branches")],
)
def test_an_export_that_differs_from_its_module_is_refused(model, cause):
    if cause == "divisor_override" and torch.__version__ < "2":
        pytest.skip("this PyTorch refuses it itself, and then fails its next export too")
    example = torch.zeros(1, 1, 4, 4)
    with pytest.raises(ufoc.Error, match=f"differs from the module.*{cause}") as refusal:
        ufoc.compile(model, example=example)
    assert refusal.value.kind == "model"
    ufoc.compile(model, example=example, no_import_check=True)


def test_rounding_on_a_flat_example_is_no_difference():
    torch.manual_seed(0)
    layers = [layer for _ in range(5) for layer in (nn.Conv2d(4, 4, 1), nn.GroupNorm(4, 4))]
    assert onnx_of(nn.Sequential(*layers), torch.zeros(1, 4, 15, 15), checks=True)
