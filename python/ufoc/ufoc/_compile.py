"""From a model to a plan."""

import logging
import os
from collections.abc import Mapping, Sequence, Set
from typing import Any, Literal

from ufo_run._calls import Path, flags, plain, raising, spell, tell, without
from ufo_run._data import Data, encode
from ufo_run._progress import showing
from ufoc import _native
from ufoc._compiled import Compiled, Error
from ufoc._export import onnx_of, unwrapped
from ufoc._text_model import labels_of, tokenizer_json


def compile(
    model: Any,
    *,
    example: Any = None,
    calib: Data | None = None,
    mean: float | Sequence[float] | None = None,
    std: float | Sequence[float] | None = None,
    pixels: Literal["unit", "raw"] | None = None,
    bgr: bool = False,
    resize: int | None = None,
    labels: Path | Sequence[str] | None = None,
    tokenizer: Any = None,
    lengths: int | Sequence[int] | None = None,
    input_shape: Sequence[int] | Mapping[str, Sequence[int]] | None = None,
    public_until: str | Sequence[str] | None = None,
    input_range: tuple[float, float] | None = None,
    weight_bits: int | None = None,
    act_bits: int | None = None,
    residual_bits: int | None = None,
    budget: int | str | None = None,
    max_drop: float | None = None,
    sensitivity: Literal["gauss-newton", "hessian-trace"] | None = None,
    network: str | tuple[float, float] | None = None,
    linear: Literal["ot", "lattice", "auto"] | None = None,
    digit_bits: int | None = None,
    disable: str | Sequence[str] | None = None,
    reveal: Literal["output", "label"] | None = None,
    range_flag: bool | Literal["on", "off"] | None = None,
    finetune: Data | None = None,
    epochs: int | None = None,
    no_augment: bool = False,
    seed: int | None = None,
    no_import_check: bool = False,
    strict: bool = False,
    output: Path | None = None,
    report: Path | None = None,
    emit_ir: Path | None = None,
    progress: bool | None = None,
) -> Compiled:
    """Compiles `model`, proves that no input can overflow the plan, and says what it costs.

    `model` is the path or the bytes of an ONNX file, an `onnx.ModelProto`, an `ONNXProgram`, or a
    `torch.nn.Module` with an `example` batch: a tensor, or a tuple or dict of them for several
    inputs. A module's export is compared with the module, unless `no_import_check`.

    `calib` and `finetune` are sample inputs: an array or tensor, a dict of them by input name, a
    pair `(x, y)` with class labels, a data frame, batches such as a `DataLoader` gives, or files
    or PIL images. uint8 means pixels, which `mean` and `std` normalize; other numbers are the
    model's input as they are. With `calib` and no widths, the plan is the cheapest that loses at
    most half a point of top-1.

    With a `tokenizer`, of `transformers` or `tokenizers` or as the path of a `tokenizer.json`, the
    plan takes text, and `calib` may be a list of texts or of pairs. It runs at each of `lengths`.
    A module then needs no `example`: it takes `input_ids`, and perhaps `attention_mask` and
    `token_type_ids`. Of a `transformers` model, the plan gives the logits or the last hidden state.

    `progress` shows a line of progress; by default it does in a terminal or a notebook. The other
    keywords are the options of `ufoc`, which `ufoc --help` explains. No file is written unless
    `output`, `report` or `emit_ir` names one. What may make answers wrong goes through `warnings`,
    or with `strict` raises `Error`.
    """
    options = without(locals(), "model", "example", "progress")
    if isinstance(range_flag, bool):
        options["range_flag"] = "on" if range_flag else "off"
    with raising(Error), showing(progress) as show:
        takes_text, definition, inner = tokenizer is not None, None, unwrapped(model)
        if takes_text and not isinstance(tokenizer, str | os.PathLike):
            definition, options["tokenizer"] = tokenizer_json(tokenizer, inner), None
        source = onnx_of(model, example, not no_import_check, token_lengths(lengths, takes_text))
        names = labels_of(inner) if labels is None else []
        if labels is not None and not isinstance(labels, str | os.PathLike):
            if isinstance(labels, Mapping | Set | bytes):
                raise TypeError("labels= takes a path, or a list of names with class 0 first")
            names, options["labels"] = [str(name) for name in labels], None
        samples = None if calib is None else encode(calib, takes_text)
        # An iterator can be read only once, and a loader may shuffle.
        data = (
            samples,
            samples if finetune is calib else None if finetune is None else encode(finetune),
        )
        # The flags only say that there is data, for the options that depend on it.
        options["calib"], options["finetune"] = (None if each is None else "-" for each in data)
        words = flags(without(options, "input_shape")) + shape_flags(input_shape)
        compiled, notes = _native.compile(source, words, data, names, definition, show)
    tell(notes, "ufoc", logging.WARNING)
    return Compiled(compiled, source)


def token_lengths(lengths: int | Sequence[int] | None, takes_text: bool) -> list[int]:
    """In ascending order. Empty unless the model takes tokens."""
    if lengths is None:
        return _native.DEFAULT_LENGTHS if takes_text else []
    given = spell(plain(lengths)).split(",")
    if not all(length.isdigit() and 2 <= int(length) <= _native.MAX_LENGTH for length in given):
        raise ValueError(f"lengths= takes whole numbers from 2 to {_native.MAX_LENGTH}")
    return sorted(map(int, given))


def shape_flags(shapes: Sequence[int] | Mapping[str, Sequence[int]] | None) -> list[str]:
    if isinstance(shapes, Mapping):
        return [f"--input-shape={name}={spell(plain(shape))}" for name, shape in shapes.items()]
    return flags({"input_shape": shapes})
