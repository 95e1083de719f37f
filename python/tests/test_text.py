"""Modules that take tokens, and texts as data."""

import contextlib
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import ufo_run
import ufoc

TOKENIZER = Path(__file__).parents[2] / "tests/tokenizers/wordpiece.json"
FINE = {"weight_bits": 10, "act_bits": 10}
WORDS = ["a", "fine", "film", "dull", "the", "is", "not", "!"]
TEXTS = [" ".join(np.random.default_rng(row).choice(WORDS, 1 + row % 6)) for row in range(120)]
# "a fine film" and "dull", padded to six tokens.
IDS = torch.tensor([[2, 4, 5, 6, 3, 0], [2, 7, 3, 0, 0, 0]])


class Pooled(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.words, self.types = nn.Embedding(16, 12), nn.Embedding(2, 12)
        self.hidden, self.head = nn.Linear(12, 12), nn.Linear(12, 3)

    def states(self, ids, types):
        return self.hidden(self.words(ids) + self.types(types)).relu()

    def forward(self, input_ids, attention_mask, token_type_ids):
        mask = attention_mask[..., None].float()
        return self.head((self.states(input_ids, token_type_ids) * mask).sum(1) / mask.sum(1))


class FakeForTokenClassification(Pooled):
    """As a model of `transformers` looks from outside."""

    config = SimpleNamespace(model_type="fake", id2label={1: "B", 0: "O", 2: "I"}, pad_token_id=0)

    def forward(self, input_ids=None, attention_mask=None, token_type_ids=None, use_cache=True):
        assert token_type_ids is None and not use_cache
        states = self.states(input_ids, attention_mask)
        return {"last_hidden_state": states, "logits": self.head(states)}


class FixedByTracing(Pooled):
    def forward(self, input_ids, attention_mask):
        return self.head(self.states(input_ids, attention_mask).sum(1)) / len(input_ids[0].tolist())


@pytest.fixture(scope="module")
def pooled():
    return ufoc.compile(Pooled(), tokenizer=TOKENIZER, calib=TEXTS, lengths=[6, 16], **FINE)


def test_texts_get_the_modules_answers_at_every_length(pooled):
    expected = Pooled()(IDS, IDS > 0, 0 * IDS).detach()
    with ufo_run.Server(pooled) as server, ufo_run.connect(server.address) as client:
        assert client.lengths == [6, 16]
        for length, padded in [(None, 16), ("shortest", 6), (16, 16)]:
            scores = client.infer(["a fine film", "dull"], length=length)
            assert np.array_equal(scores, pooled.simulate(["a fine film", "dull"], length=padded))
            assert np.allclose(scores, expected, atol=0.02) and client.stats["length"] == padded
        assert client.tokens("Dull films") == [(1, "dull"), (2, "film"), (3, "##s")]
        with pytest.raises(ufo_run.Error, match="one of 6, 16") as caught:
            client.infer("dull", length=7)
        assert caught.value.kind == "input"
    assert pooled.evaluate(TEXTS, length=6)["accuracy"]["relative_error"] < 2


def test_a_connection_keeps_its_length_and_warns_of_a_cut(pooled):
    with ufo_run.Server(pooled) as server, ufo_run.connect(server.address, length=6) as client:
        with pytest.warns(UserWarning, match="longer than 6 tokens"):
            cut = client.infer("the film is not a fine film")
        assert np.array_equal(cut, client.infer("the film is not"))


def test_every_form_of_text_means_the_same(pooled, tmp_path):
    texts, file = ["a fine film", "dull"], tmp_path / "texts.txt"
    file.write_text("\n".join(texts))
    for form in [np.array(texts), iter(texts), {"text": texts}, (texts, [0, 1]), file]:
        assert np.array_equal(pooled.simulate(form), pooled.simulate(texts))
    ids = {"input_ids": IDS, "attention_mask": IDS > 0, "token_type_ids": 0 * IDS}
    assert np.array_equal(pooled.simulate(ids), pooled.simulate(texts))
    with contextlib.chdir(tmp_path), pytest.warns(UserWarning, match=r"pathlib\.Path"):
        assert len(pooled.simulate(file.name)) == 1

    pair = torch.tensor([[2, 5, 3, 7, 3]])
    expected = Pooled()(pair, pair > 0, torch.tensor([[0, 0, 0, 1, 1]])).detach()
    for form in [[("fine", "dull")], {"text": ["fine"], "text_pair": ["dull"], "label": [0]}]:
        assert np.allclose(pooled.simulate(form), expected, atol=0.02)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (["dull", None], "row 1 is a NoneType"),
        (("fine", "dull"), "as a list"),
        ((["fine"], ["dull"]), "as a list"),
        ([["a", "fine", "film"]], "not as its words"),
        (["\ud800"], "surrogates"),
    ],
)
def test_texts_that_could_be_misread_are_refused(pooled, data, cause):
    with pytest.raises(ufoc.Error, match=cause):
        pooled.simulate(data)


def test_a_transformers_model_gives_its_logits_with_its_labels():
    backend = SimpleNamespace(to_str=TOKENIZER.read_text)
    tokenizer = SimpleNamespace(backend_tokenizer=backend, pad_token_id=0, padding_side="right")
    model = FakeForTokenClassification()
    compiled = ufoc.compile(model, tokenizer=tokenizer, calib=TEXTS, **FINE)
    assert [each["length"] for each in compiled.report["lengths"]] == [32, 128]
    with ufo_run.Server(compiled) as server:
        with ufo_run.connect(server.address, length="shortest") as client:
            scores = client.infer(["a fine film", "dull"])
        assert client.labels == ["O", "B", "I"] and scores.shape == (2, 32, 3)
    expected = model(IDS, (IDS > 0).long(), use_cache=False)["logits"] * (IDS > 0)[..., None]
    assert np.allclose(scores[:, :6], expected.detach(), atol=0.03) and not scores[:, 6:].any()


def test_a_length_that_tracing_fixed_is_found():
    with pytest.raises(ufoc.Error, match=r"differs from the module .* at 6 tokens"):
        ufoc.compile(FixedByTracing(), tokenizer=TOKENIZER, lengths=[6, 16])


def test_a_tokenizer_that_pads_on_the_left_gets_a_warning():
    whole = json.loads(TOKENIZER.read_text()) | {"padding": {"direction": "Left", "pad_id": 0}}
    tokenizer = SimpleNamespace(to_str=lambda: json.dumps(whole))
    with pytest.warns(UserWarning, match="padding is on the left"):
        ufoc.compile(Pooled(), tokenizer=tokenizer, calib=TEXTS, lengths=8, **FINE)
    with pytest.raises(ufoc.Error, match="fast tokenizer"):
        ufoc.compile(Pooled(), tokenizer=object())


def test_the_readmes_example_runs():
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    block = readme.split("## Text")[1].split("```")[1].removeprefix("python")
    names = {
        "ufoc": ufoc,
        "ufo_run": ufo_run,
        "model": Pooled(),
        "tokenizer": TOKENIZER,
        "texts": TEXTS,
    }
    exec(block, names)
    assert np.allclose(names["logits"], Pooled()(IDS, IDS > 0, 0 * IDS).detach(), atol=0.1)
