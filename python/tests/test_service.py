import json
import signal
import subprocess
import sys
import urllib.request

import numpy as np
import pytest
from conftest import MODELS

import ufo_run
import ufoc

TOKEN = "a token that is long enough"


@pytest.fixture(scope="module")
def narrower(digits):
    return ufoc.compile(MODELS / "digits.onnx", calib=digits, weight_bits=4, act_bits=4)


def test_a_folder_of_models_is_listed_chosen_and_reloaded(compiled, narrower, digits, tmp_path):
    x = digits[0][:2]
    compiled.save(tmp_path / "a.bin")
    narrower.save(tmp_path / "b.bin")
    keywords = {"token": TOKEN, "max_queries": "50/day", "quota_store": tmp_path / "quotas"}
    with ufo_run.Server(models=tmp_path, metrics="127.0.0.1:0", **keywords) as server:
        assert ufo_run.list_models(server.address, token=TOKEN) == server.models == ["a", "b"]
        with pytest.raises(ufo_run.Error, match=r"model=.*a, b"):
            ufo_run.connect(server.address, token=TOKEN)
        with ufo_run.connect(server.address, token=TOKEN, model="a", prepare=0) as client:
            assert client.inputs == [("", (1, 28, 28), "float32")]
            assert client.outputs[0].shape == (10,)
            assert np.array_equal(client.infer(x), compiled.simulate(x))
            first = client.plan_id
            (tmp_path / "a.bin").write_bytes(b"half a file")
            with pytest.raises(ufo_run.Error, match="stays as it was"):
                server.reload()
            narrower.save(tmp_path / "a.bin")
            server.reload()
            assert np.array_equal(client.infer(x), narrower.simulate(x))
            assert len(client.plan_id) == 64
            assert client.plan_id != first
        assert [(row["token"], row["queries"]) for row in server.usage()] == [(1, 4)]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{server.metrics_address}/usage") as response:
            assert json.load(response) == server.usage()


def test_a_model_in_memory_is_replaced_and_a_pinned_client_is_told(compiled, narrower, digits):
    x = digits[0][:1]
    with (
        ufo_run.Server(compiled) as server,
        ufo_run.connect(server.address) as following,
        ufo_run.connect(server.address, plan=compiled) as pinned,
    ):
        server.reload(narrower)
        assert np.array_equal(following.infer(x), narrower.simulate(x))
        with pytest.raises(ufo_run.Error) as failure:
            pinned.infer(x)
        assert failure.value.kind == "mismatch"


def test_serve_forever_reloads_on_sighup_and_drains_on_sigterm(plan, tmp_path):
    script = (
        "import logging, sys, ufo_run\n"
        "logging.basicConfig(level=logging.INFO, stream=sys.stdout)\n"
        "server = ufo_run.Server(sys.argv[1], token_file=sys.argv[2])\n"
        "print(server.address)\n"
        "server.serve_forever()\n"
    )
    (tmp_path / "token").write_text(TOKEN)
    command = [sys.executable, "-u", "-c", script, plan, tmp_path / "token"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = server.stdout.readline().strip()
            ufo_run.list_models(address, token=TOKEN)
            assert "listed the models" in server.stdout.readline()
            server.send_signal(signal.SIGHUP)
            assert "tokens in" in server.stdout.readline()
            with ufo_run.connect(address, token=TOKEN, prepare=0):
                server.send_signal(signal.SIGTERM)
                assert server.wait(60) == 0
            assert "stopping; connections left to finish: 1" in server.stdout.read()
        finally:
            server.kill()
