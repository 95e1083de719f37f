import multiprocessing
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import MODELS, eventually

import ufo_run
import ufoc

TOKEN = "a token that is long enough"


def test_answers_are_exact_and_bytes_as_predicted(compiled, plan, digits):
    x = digits[0]
    with ufo_run.Server(plan) as server, ufo_run.connect(server.address, prepare=2) as client:
        eventually(lambda: client.prepared == 2)
        for rows in (x[0], x[1:6]):
            assert np.array_equal(client.infer(rows), compiled.simulate(rows))
        for bad in (x[:, :5], np.full((28, 28), np.nan), "absent.png", None, x[:0]):
            with pytest.raises(ufo_run.Error):
                client.infer(bad)
        with ThreadPoolExecutor(3) as pool:
            assert np.array_equal(
                np.vstack([*pool.map(client.infer, x[:3])]), compiled.simulate(x[:3])
            )
    assert client.stats["inferences"] == 9
    assert client.stats["bytes"] == client.stats["predicted_bytes"]
    assert client.stats["bytes"]["setup"] == compiled.report["predicted_bytes"]["setup"]
    assert any(line.endswith("served 9 inferences") for line in server.take_log())
    with pytest.raises(ufo_run.Error, match="closed"):
        client.infer(x[0])


def test_the_range_flag_is_given_for_the_last_call(compiled, digits):
    rows = np.stack([digits[0][0], np.full_like(digits[0][0], 255)])
    with ufo_run.Server(compiled) as server, ufo_run.connect(server.address) as client:
        with pytest.warns(match="row 1: far outside the calibration"):
            client.infer(rows)
        assert list(client.out_of_range) == [False, True]
        client.infer(rows[:1])
        assert list(client.out_of_range) == [False]


def test_tls_tokens_and_quotas_without_a_file(compiled, digits):
    with ufo_run.Server(compiled, tls=True, token=TOKEN, max_queries=2) as server:
        trust = {"fingerprint": server.fingerprint}
        for keywords, message in [
            ({}, "fingerprint="),
            ({"fingerprint": "ab" * 32}, "fingerprint"),
            (trust, "token"),
            ({**trust, "token": TOKEN, "max_traffic": 1000}, "max_traffic="),
        ]:
            with pytest.raises(ufo_run.Error, match=message):
                ufo_run.connect(server.address, **keywords)
        with ufo_run.connect(server.address, plan=compiled, token=TOKEN, **trust) as client:
            assert np.array_equal(client.infer(digits[0][:2]), compiled.simulate(digits[0][:2]))
            with pytest.raises(ufo_run.Error, match="0 queries left"):
                client.infer(digits[0][0])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"listen": "nowhere"}, "HOST:PORT"),
        ({"token": "short"}, "16 characters"),
        ({"token": []}, "empty"),
        ({"key": "-----BEGIN PRIVATE KEY-----"}, "^give a key or certificate as the path"),
        ({"max_memory": "1KB"}, "max_memory="),
        ({"timeout": -1}, "timeout="),
        ({"weights": "absent"}, "absent"),
    ],
)
def test_a_server_refuses_bad_keywords(plan, keywords, message):
    with pytest.raises(ufo_run.Error, match=message):
        ufo_run.Server(plan, **keywords)


def test_a_server_whose_warning_raises_is_closed(plan, monkeypatch):
    def refuse(*_):
        raise UserWarning

    monkeypatch.setattr(ufo_run._server, "tell", refuse)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    with pytest.raises(UserWarning):
        ufo_run.Server(plan, f"127.0.0.1:{address[1]}")
    socket.create_server(address).close()


def resident_kb(process_id):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process_id}/status").read_text())[1])


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_thousand_calls_across_a_restart(serve, tmp_path):
    torch.manual_seed(0)
    layers = torch.nn.Conv2d(1, 8, 3), torch.nn.ReLU(), torch.nn.Flatten(), torch.nn.Linear(1568, 4)
    x, plan = torch.rand(1000, 1, 16, 16), tmp_path / "plan.bin"
    compiled = ufoc.compile(
        torch.nn.Sequential(*layers), example=x, calib=x, act_bits=8, output=plan
    )
    expected, (server, address), levels = compiled.simulate(x), serve(plan), []
    with ufo_run.connect(address) as client:
        for index, row in enumerate(x):
            if index == 500:
                server.kill()
                server.wait()
                server, _ = serve(plan, address)
            assert np.array_equal(client.infer(row)[0], expected[index])
            if index in (599, 999):
                levels.append(np.array([resident_kb(os.getpid()), resident_kb(server.pid)]))
    assert client.stats["inferences"] == 1000
    # Keeping what 400 inferences prepared would take over 100 MB.
    assert max(levels[1] - levels[0]) < 20_000


def is_idle():
    before = time.process_time()
    time.sleep(0.5)
    return time.process_time() - before < 0.02


def test_ctrl_c_ends_long_calls_while_other_threads_run(plan, digits):
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    many = np.tile(digits[0], (100, 1, 1, 1)[: digits[0].ndim])
    with ufo_run.Server(plan) as server, ufo_run.connect(server.address) as client:
        for call in (
            lambda: client.infer(many),
            lambda: ufoc.compile(MODELS / "digits.onnx", finetune=digits, epochs=100_000),
        ):
            timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
            timer.start()
            try:
                with pytest.raises(KeyboardInterrupt):
                    call()
            finally:
                timer.cancel()
        eventually(is_idle)
        assert client.infer(digits[0][0]).argmax() == digits[1][0]
    assert handlers == [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]


def test_closing_ends_another_threads_call_which_keeps_its_answers(compiled, plan, digits):
    many = np.concatenate([digits[0]] * 100)
    with ufo_run.Server(plan) as server, ThreadPoolExecutor(1) as pool:
        client = ufo_run.connect(server.address)
        call = pool.submit(client.infer, many)
        eventually(lambda: client.stats["inferences"] > 0)
        client.close()
        error = call.exception(60)
    assert error.kind == "disconnected" and "closed" in str(error)
    assert np.array_equal(error.answers, compiled.simulate(many[: len(error.answers)]))


def test_a_damaged_picture_spends_no_query(plan, tmp_path):
    seven = MODELS / "seven.png"
    (tmp_path / "cut.png").write_bytes(seven.read_bytes()[:-40])
    with ufo_run.Server(plan) as server, ufo_run.connect(server.address, prepare=0) as client:
        with pytest.raises(ufo_run.Error, match=r"cut\.png"):
            client.infer([seven] * 69 + [tmp_path / "cut.png"])
        assert client.stats["bytes"]["offline"] == 0


def test_a_forked_process_gets_an_error_and_no_hang(plan):
    def child():
        with pytest.raises(ufo_run.Error, match="spawn"):
            ufo_run.connect(server.address)

    with ufo_run.Server(plan) as server:
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join(60)
        process.kill()
    assert process.exitcode == 0


def test_a_client_needs_no_compiler_and_may_exit_without_closing(serve, plan):
    script = (
        "import sys; sys.modules['ufoc'] = None; import ufo_run; "
        "print(ufo_run.connect(sys.argv[1], prepare=8).infer(sys.argv[2]).argmax())"
    )
    command = [sys.executable, "-c", script, serve(plan)[1], MODELS / "seven.png"]
    assert subprocess.check_output(command, text=True) == "7\n"


def test_the_programs_keep_their_exit_statuses(serve, plan):
    for words, status in [(["absent.bin"], 1), (["--nonsense"], 2)]:
        assert subprocess.call(["ufo-run", *words], stderr=subprocess.DEVNULL) == status
    server, _ = serve(plan)
    server.send_signal(signal.SIGINT)
    assert server.wait(60) == 0
