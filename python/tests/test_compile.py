import inspect
import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import onnx
import pytest
import torch
from conftest import MODELS, WIDTHS
from PIL import Image

import ufo_run
import ufoc

DIGITS = MODELS / "digits.onnx"


def program(*words):
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def test_memory_and_files_give_the_same_plan_report_and_answers(compiled, digits, tmp_path):
    data, plan, report, y = (tmp_path / name for name in ("x.npz", "p.bin", "r.json", "y.npy"))
    np.savez(data, x=digits[0], y=digits[1])
    widths = ["--weight-bits=6", "--act-bits=6"]
    printed = program("ufoc", DIGITS, "-o", plan, "--calib", data, "--report", report, *widths)
    assert plan.read_bytes() == compiled.plan_bytes()
    assert plan.with_suffix(".weights").read_bytes() == compiled.weight_bytes()
    assert json.loads(report.read_text()) == compiled.report
    assert printed.startswith(str(compiled)) and "&lt;table" in compiled._repr_html_()
    program("ufo-run", plan, "--clear", "--input", data, "--output", y)
    assert np.array_equal(np.load(y), compiled.simulate(digits[0]))
    for model in (DIGITS.read_bytes(), onnx.load(str(DIGITS))):
        assert ufoc.compile(model, calib=data, **WIDTHS).weight_bytes() == compiled.weight_bytes()


@pytest.mark.parametrize(
    ("name", "calls", "others"),
    [
        ("ufoc", [ufoc.compile], set()),
        (
            "ufo-run",
            [ufo_run.Server, ufo_run.connect],
            # Listing is a function, and the log goes through Python's `logging`.
            {"input", "text", "text-pair", "length", "connect", "clear", "output"}
            | {"list-models", "log", "usage"},
        ),
    ],
)
def test_every_option_is_a_keyword(name, calls, others):
    options = set(re.findall(r"^ +(?:-\w, )?--([a-z-]+)", program(name, "--help"), re.MULTILINE))
    keywords = {k.replace("_", "-") for call in calls for k in inspect.signature(call).parameters}
    assert len(options) > 20
    assert options - keywords <= {"help", "version", "completions", "stats", *others}


def test_every_form_of_data_means_the_same(compiled, digits):
    x, expected = digits[0][:3], compiled.simulate(digits[0][:3])
    assert expected.dtype == np.float32 and list(expected.argmax(1)) == list(digits[1][:3])
    pictures = [Image.fromarray(row.reshape(28, 28)) for row in x]
    floats = x.reshape(3, 1, 28, 28) / np.float32(255)
    for data in (
        (x, digits[1][:3]),
        {"image": x},
        np.asfortranarray(x),
        floats.tolist(),
        torch.from_numpy(floats).requires_grad_(),
        list(torch.from_numpy(floats)),
        pictures,
        (picture for picture in pictures),
        torch.utils.data.DataLoader(x, batch_size=2),
        torch.utils.data.DataLoader(list(zip(floats, digits[1], strict=False)), batch_size=2),
        ({"image": rows} for rows in (x[:1], x[1:])),
        [floats[:2], floats[2:]],
        [picture.convert("CMYK") for picture in pictures],
        [Image.frombytes("I;16B", (28, 28), row.repeat(2).tobytes()) for row in x],
    ):
        assert np.array_equal(compiled.simulate(data), expected)
    seven = MODELS / "seven.png"
    with seven.open("rb") as file:
        for data in (Image.open(seven), seven.read_bytes(), file, [seven], iter([str(seven)])):
            assert np.array_equal(compiled.simulate(data), compiled.simulate(seven))
    mixed = [seven, io.BytesIO(seven.read_bytes()), Image.open(seven)]
    assert np.array_equal(compiled.simulate(mixed), compiled.simulate([seven] * 3))


def test_a_loader_keeps_its_labels(compiled, digits):
    loader = torch.utils.data.DataLoader(list(zip(*digits, strict=True)), batch_size=64)
    for data in (loader, list(loader)):
        assert ufoc.compile(DIGITS, calib=data, **WIDTHS).report == compiled.report


def test_a_data_frame_has_a_column_for_each_feature():
    pandas = pytest.importorskip("pandas")
    torch.manual_seed(0)
    x, model = torch.randn(90, 2).numpy(), torch.nn.Linear(3, 2)
    frame = pandas.DataFrame({"a": x[:, 0], "label": 1, "b": x[:, 1], "c": x[:, 0] > 0})
    rows = frame.drop(columns="label").to_numpy(np.float32)
    compiled = ufoc.compile(model, example=rows, calib=frame, **WIDTHS)
    assert (
        compiled.report
        == ufoc.compile(model, example=rows, calib=(rows, [1] * 90), **WIDTHS).report
    )
    assert np.array_equal(compiled.simulate(frame), compiled.simulate(rows))
    shuffled = frame.assign(town="Oslo")[["c", "town", "b", "a"]]
    assert np.array_equal(compiled.simulate(shuffled), compiled.simulate(rows))
    with pytest.raises(ufoc.Error, match='column "b" holds "Oslo"'):
        compiled.simulate(frame.assign(b="Oslo"))
    with pytest.raises(ufoc.Error, match="allow_missing="):
        compiled.simulate(frame.assign(b=None))
    with pytest.warns(UserWarning, match="zero"):
        filled = compiled.simulate(frame.assign(b=np.nan), allow_missing=True)
    assert np.array_equal(filled, compiled.simulate(frame.assign(b=0)))


def test_ids_and_a_mask_are_inputs_of_their_own_types():
    class Bag(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.table, self.head = torch.nn.Embedding(300, 8), torch.nn.Linear(8, 3)

        def forward(self, ids, mask):
            return self.head((self.table(ids) * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))

    torch.manual_seed(0)
    model, ids = Bag(), torch.randint(300, (200, 6))
    data = {"ids": ids, "mask": torch.arange(6) < torch.randint(1, 7, (200, 1))}
    compiled = ufoc.compile(model, example=data, calib=data)
    assert np.allclose(compiled.simulate(data), model(**data).detach(), atol=0.05)


def test_no_output_replaces_an_input(digits, tmp_path):
    model, data = tmp_path / "model.onnx", tmp_path / "x.npy"
    external = {"save_as_external_data": True, "location": "model.weights"}
    onnx.save(onnx.load(str(DIGITS)), str(model), **external)
    np.save(data, digits[0])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    compiled = ufoc.compile(model, calib=[data], **WIDTHS)
    for path in (model, data, tmp_path / "model.bin"):
        with pytest.raises(ufoc.Error, match="would destroy"):
            ufoc.compile(model, calib=data, output=path, **WIDTHS)
        with pytest.raises(ufoc.Error, match="would destroy"):
            compiled.save(path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_two_rows_in_a_tuple_are_not_taken_for_a_row_and_its_label(compiled, digits):
    with pytest.raises(ufoc.Error, match="as a list"):
        compiled.simulate((digits[0][0], digits[0][1]))


def test_a_state_dict_is_named_as_the_mistake():
    with pytest.raises(ufoc.Error, match="state_dict"):
        ufoc.compile(torch.nn.Linear(4, 3).state_dict(), example=torch.zeros(1, 4))


class Pair(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.left, self.right = torch.nn.Linear(4, 3), torch.nn.Linear(2, 3)
        self.dropout = torch.nn.Dropout()

    def forward(self, a, b):
        both = self.dropout(self.left(a) + self.right(b))
        return both, both.relu().argmax(1)


def test_a_module_with_several_inputs_and_outputs():
    torch.manual_seed(0)
    model, data = Pair(), {"b": torch.randn(200, 2), "a": torch.randn(200, 4)}
    model.left.eval()
    compiled = ufoc.compile(model, example=data, calib=data, weight_bits=10, act_bits=10)
    assert model.dropout.training and not model.left.training
    (scores, best), expected = compiled.simulate(data), model.eval()(**data)
    assert np.allclose(scores, expected[0].detach(), atol=0.05)
    assert best.dtype == np.int64 and np.mean(best == expected[1].numpy()) > 0.95


def test_keywords_take_python_values(digits, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(ufo_run._progress, "DELAY_SECONDS", 0)
    compiled = ufoc.compile(
        DIGITS,
        finetune=digits,
        epochs=1,
        mean=np.zeros(1),
        std=1,
        labels=list("abcdefghij"),
        budget=3_000_000,
        network=(100, 40),
        disable=["winograd", "msb"],
        reveal="label",
        output=tmp_path / "plan.bin",
        progress=True,
        **WIDTHS,
    )
    assert "step " in capsys.readouterr().err
    assert compiled.report["network"]["round_trip_ms"] == 40
    assert compiled.report["predicted_bytes"]["total"] <= 3e6
    assert sorted(path.name for path in tmp_path.iterdir()) == ["plan.bin", "plan.weights"]
    assert compiled.simulate(MODELS / "seven.png").tolist() == [7]
    assert compiled.evaluate(digits)["accuracy"]["top1"] > 95
    assert ": h" in program("ufo-run", tmp_path / "plan.bin", "--input", MODELS / "seven.png")


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        ("absent.onnx", {}, "cannot import absent.onnx"),
        (b"<html>", {}, "web page"),
        (7, {}, "must be a path"),
        (torch.nn.Linear(2, 2), {}, "needs example="),
        (torch.nn.Linear(2, 2), {"example": torch.zeros(1, 3)}, "cannot export"),
        (DIGITS, {"weight_bits": 1}, "weight_bits=.*2..=12"),
        (DIGITS, {"weight_bits": 6.5}, "weight_bits="),
        (DIGITS, {"max_drop": 1}, "calib="),
        (DIGITS, {"labels": ["a"]}, "1 names"),
        (DIGITS, {"calib": np.zeros((60, 5))}, "expected shape"),
        (DIGITS, {"calib": object()}, "array of numbers"),
        (DIGITS, {"calib": (1, 2, 3)}, "pair"),
        (DIGITS, {"calib": iter([])}, "used up"),
        (DIGITS, {"calib": io.BytesIO()}, "seek"),
        (DIGITS, {"calib": io.StringIO("1")}, '"rb"'),
        (DIGITS, {"calib": [MODELS / "seven.png", "absent.png"]}, "absent.png"),
        (DIGITS, {"calib": [(MODELS / "seven.png").read_bytes(), b"?"]}, "index 1"),
        (DIGITS, {"calib": torch.utils.data.TensorDataset(torch.zeros(2, 784))}, "DataLoader"),
        (DIGITS, {"calib": iter([np.zeros((1, 784), kind) for kind in "Bf"])}, "differ"),
        (DIGITS, {"calib": ([Image.new("P", (28, 28))], [0])}, "uint8 array"),
        (DIGITS, {"labels": dict(enumerate("abcdefghij"))}, "class 0 first"),
        (DIGITS, {"mean": {0.5}}, "no order"),
    ],
)
def test_bad_input_raises_the_packages_error(model, keywords, message):
    with pytest.raises(ufoc.Error, match=message):
        ufoc.compile(model, **keywords)


def test_doubts_are_warnings_at_the_callers_line(compiled, digits):
    with pytest.warns(UserWarning, match="too few") as few:
        ufoc.compile(DIGITS, calib=digits[0][:10], **WIDTHS)
    with pytest.warns(UserWarning, match="clamped.*input_range=") as clamped:
        compiled.simulate(digits[0][:1].astype(np.float32))
    assert {few[0].filename, clamped[0].filename} == {__file__}


def test_a_warning_of_training_needs_no_display(digits, tmp_path):
    (tmp_path / "plan.bin.checkpoint").write_text("UFO ckpt, cut short")
    with pytest.warns(UserWarning, match="starting over"):
        ufoc.compile(DIGITS, finetune=digits, epochs=1, output=tmp_path / "plan.bin", **WIDTHS)


def test_notes_name_keywords_with_their_values():
    note = "give --pixels raw, --calib DATA or --act-bits <BITS>"
    assert ufo_run._calls.for_python(note) == 'give pixels="raw", calib= or act_bits='


def test_a_plan_is_evaluated_against_its_own_model(digits, tmp_path, monkeypatch):
    (tmp_path / "model.onnx").write_bytes(DIGITS.read_bytes())
    monkeypatch.chdir(tmp_path)
    compiled = ufoc.compile("model.onnx", calib=digits, **WIDTHS)
    monkeypatch.chdir(tmp_path.parent)
    assert compiled.evaluate(digits)["accuracy"]["top1"] > 95
    os.utime(tmp_path / "model.onnx", (0, 0))
    with pytest.raises(ufoc.Error, match="has changed"):
        compiled.evaluate(digits)


def test_the_readmes_example(tmp_path):
    example = MODELS.parent / "python" / "tests" / "readme_example.py"
    assert subprocess.call([sys.executable, example], cwd=tmp_path, timeout=600) == 0


def test_strict_raises_for_a_warning_and_writes_nothing(digits, tmp_path):
    with pytest.raises(ufoc.Error, match="too few"):
        ufoc.compile(DIGITS, calib=digits[0][:5], strict=True, output=tmp_path / "plan.bin")
    assert not list(tmp_path.iterdir())
