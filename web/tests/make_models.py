"""Writes the models of the page's tests, with their data, into the folder that is named."""

import json
import sys
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from PIL import Image

WORDS = ["[PAD]", "[UNK]", "a", "fine", "dull", "film", "book", "not", "very"]


def save(path, nodes, given, weights):
    arrays = [numpy_helper.from_array(w.astype(np.float32), name) for name, w in weights.items()]
    result = helper.make_tensor_value_info("y", TensorProto.FLOAT, None)
    graph = helper.make_graph(nodes, path.stem, [given], [result], arrays)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)]), path)


def main():
    folder, rng, node = Path(sys.argv[1]), np.random.default_rng(0), helper.make_node
    layers = [node("MatMul", ["x", "a"], ["h"]), node("Relu", ["h"], ["r"])]
    layers.append(node("MatMul", ["r", "b"], ["y"]))
    weights = {"a": rng.normal(size=(3, 8)), "b": rng.normal(size=(8, 2))}
    table = helper.make_tensor_value_info("x", TensorProto.FLOAT, [1, 3])
    save(folder / "table.onnx", layers, table, weights)
    rows = rng.normal([40, 3, 500], [10, 1, 100], size=(300, 3))
    for name, part in {"rows.csv": rows, "three.csv": rows[:3]}.items():
        np.savetxt(folder / name, part, "%.2f", ",", header="age,rooms,income", comments="")

    ids = helper.make_tensor_value_info("input_ids", TensorProto.INT64, [1, "length"])
    weights["words"] = rng.normal(size=(len(WORDS), 3))
    lookup = node("Gather", ["words", "input_ids"], ["x"])
    save(folder / "text.onnx", [lookup, *layers], ids, weights)
    vocabulary = {word: index for index, word in enumerate(WORDS)}
    tokenizer = {
        "version": "1.0",
        "added_tokens": [],
        "pre_tokenizer": {"type": "Whitespace"},
        "model": {"type": "WordLevel", "vocab": vocabulary, "unk_token": "[UNK]"},
    }
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))
    texts = (" ".join(rng.choice(WORDS[1:], rng.integers(1, 8))) for _ in range(200))
    (folder / "texts.txt").write_text("\n".join(texts))

    Image.new("L", (28, 28), 255).save(folder / "white.png")


main()
