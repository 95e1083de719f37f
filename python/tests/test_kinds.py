import numpy as np
import pytest
from conftest import MODELS

import ufo_run
import ufoc

TOKEN = "a token that is long enough"


def kind(call, *arguments, **keywords):
    with pytest.raises((ufoc.Error, ufo_run.Error)) as raised:
        call(*arguments, **keywords)
    return raised.value.kind


def test_errors_have_kinds(compiled, digits):
    x = digits[0]
    assert kind(ufoc.compile, b"no model") == "model"
    assert kind(ufoc.compile, MODELS / "digits.onnx", calib=x[:, :5]) == "input"
    assert kind(ufoc.compile, MODELS / "digits.onnx", weight_bits=99) == "input"
    assert kind(compiled.simulate, None) == "input"
    other = (MODELS.parent / "tests/fixtures/v1/plan.bin").read_bytes()
    with ufo_run.Server(compiled, token=TOKEN, max_clients=1, max_queries=3) as server:
        assert kind(ufo_run.connect, server.address) == "denied"
        assert kind(ufo_run.connect, server.address, token=TOKEN, plan=other) == "mismatch"
        with ufo_run.connect(server.address, token=TOKEN, prepare=0) as client:
            assert kind(ufo_run.connect, server.address, token=TOKEN) == "busy"
            assert kind(client.infer, np.zeros((1, 5), np.float32)) == "input"
            assert kind(client.infer, x[:4]) == "quota"
    assert kind(ufo_run.connect, server.address, timeout=0.1) == "disconnected"


def test_a_reports_notes_have_levels():
    with pytest.warns(UserWarning):
        report = ufoc.compile(MODELS / "digits.onnx", weight_bits=2, act_bits=3).report
    levels = [note["level"] for note in report["notes_with_levels"]]
    assert levels == [
        "warning" if note.startswith("warning:") else "info" for note in report["notes"]
    ]
    assert "warning" in levels
