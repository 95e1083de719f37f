"""A program against the release 769320b: it uses every name and keyword that was documented.

These tests grow with each release, and nothing is taken out of them.
"""

import inspect
import threading

import numpy as np
import onnx
import pytest
import torch
from conftest import MODELS, WIDTHS, eventually
from PIL import Image

import ufo_run
import ufoc

# What may be given by position, then the other keywords.
SIGNATURES = {
    ufoc.compile: (
        "model",
        (
            "example calib mean std pixels bgr resize labels input_shape input_range weight_bits "
            "act_bits residual_bits budget max_drop sensitivity network linear digit_bits disable "
            "reveal finetune epochs no_augment seed no_import_check output report emit_ir progress"
        ),
    ),
    ufoc.Compiled.save: ("self path", ""),
    ufoc.Compiled.simulate: ("self data", "progress"),
    ufoc.Compiled.evaluate: ("self data", "progress"),
    ufo_run.Server: (
        "plan listen",
        (
            "weights tls plain_tcp cert key client_ca token token_file max_clients max_per_client "
            "max_memory max_inputs max_queries timeout idle_timeout threads"
        ),
    ),
    ufo_run.connect: (
        "address",
        (
            "plan fingerprint ca cert key plain_tcp token token_file prepare timeout max_traffic "
            "max_memory threads"
        ),
    ),
    ufo_run.Client.infer: ("self data", "progress"),
}


@pytest.mark.parametrize("function", SIGNATURES)
def test_every_keyword_is_taken(function):
    positional, keywords = (names.split() for names in SIGNATURES[function])
    signature = inspect.signature(function)
    bound = signature.bind(*positional, **dict.fromkeys(keywords))
    assert all(bound.arguments[name] == name for name in positional)


def test_a_program_that_compiles(digits, tmp_path):
    (x, y), file = digits, MODELS / "digits.onnx"
    outputs = {"output": "plan.bin", "report": "report.json", "emit_ir": "ir"}
    paths = {keyword: tmp_path / name for keyword, name in outputs.items()}
    compiled = ufoc.compile(file, calib=(x, y), labels=list("0123456789"), **WIDTHS, **paths)
    assert isinstance(compiled, ufoc.Compiled) and all(path.exists() for path in paths.values())
    assert compiled.plan_bytes() == (tmp_path / "plan.bin").read_bytes()
    assert compiled.weight_bytes() == (tmp_path / "plan.weights").read_bytes()
    assert compiled.report["predicted_bytes"]["total"] > 0 and "MB" in str(compiled)
    assert "<iframe" in compiled._repr_html_()
    assert {"accuracy", "layers", "notes"} <= compiled.evaluate((x, y)).keys()

    picture = Image.open(MODELS / "seven.png")
    for data in (picture, [picture], MODELS / "seven.png", torch.from_numpy(np.array(picture))):
        assert compiled.simulate(data, progress=False).argmax(axis=1).tolist() == [7]
    with pytest.warns(UserWarning, match="clamped"):
        compiled.simulate(np.full((1, 1, 28, 28), 9, np.float32))

    for model in (str(file), file.read_bytes(), onnx.load(file)):
        assert ufoc.compile(model, calib=x, **WIDTHS).simulate(x[:2]).shape == (2, 10)
    rows = torch.randn(200, 4)
    linear = ufoc.compile(torch.nn.Linear(4, 3), example=rows[:1], calib={"input": rows})
    assert linear.simulate(rows).shape == (200, 3)
    with pytest.raises(ufoc.Error):
        ufoc.compile(tmp_path / "absent.onnx")
    assert ufoc.__version__ == ufo_run.__version__


def test_a_program_that_serves_and_asks(compiled, plan, digits):
    x, token = digits[0][:2], "a token that is long enough"
    server = ufo_run.Server(plan, "127.0.0.1:0", tls=True, token=[token])
    serving = threading.Thread(target=server.serve_forever)
    for pinned in (None, plan, compiled, compiled.plan_bytes()):
        trust = {"fingerprint": server.fingerprint, "token": token}
        with ufo_run.connect(server.address, plan=pinned, prepare=1, **trust) as client:
            assert isinstance(client, ufo_run.Client) and client.labels == []
            eventually(lambda: client.prepared == 1)
            assert np.array_equal(client.infer(x), compiled.simulate(x))
            assert client.stats["inferences"] == 2
        client.close()
    eventually(lambda: any("served 2 inferences" in line for line in server.take_log()))
    with pytest.raises(ufo_run.Error):
        ufo_run.connect(server.address)
    serving.start()
    server.close()
    serving.join()
