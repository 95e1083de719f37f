"""A module that takes tokens, such as one of `transformers`, with its tokenizer."""

import inspect
import json
from collections.abc import Mapping, Sequence
from typing import Any

INPUTS = ("input_ids", "attention_mask", "token_type_ids", "position_ids")
# Of a model that gives a dict, the first of these that it has.
OUTPUTS = (("logits",), ("start_logits", "end_logits"), ("last_hidden_state",))


def tokenizer_json(tokenizer: Any, model: Any) -> str:
    """What its `tokenizer.json` would hold, with the padding that only the objects know."""
    backend = getattr(tokenizer, "backend_tokenizer", tokenizer)
    if not hasattr(backend, "to_str"):
        raise TypeError(
            "tokenizer= takes a fast tokenizer of transformers, a tokenizers.Tokenizer, or the "
            f"path of a tokenizer.json, not {type(tokenizer).__name__}"
        )
    whole = json.loads(backend.to_str())
    for step in ("padding", "truncation"):
        whole[step] = whole.get(step) or {}
        if side := getattr(tokenizer, f"{step}_side", None):
            whole[step]["direction"] = side.capitalize()
    for owner in (tokenizer, config_of(model)):
        if (pad_id := getattr(owner, "pad_token_id", None)) is not None:
            whole["padding"]["pad_id"] = pad_id
            break
    return json.dumps(whole)


def config_of(model: Any) -> Any:
    """`None` unless the model is one of `transformers`."""
    config = getattr(model, "config", None)
    return config if hasattr(config, "model_type") else None


def labels_of(model: Any) -> list[str]:
    """Every config has labels, but only a classifier's mean anything."""
    names = getattr(config_of(model), "id2label", None) or {}
    is_classifier = any("Classification" in base.__name__ for base in type(model).__mro__)
    return (
        [str(names[index]) for index in sorted(names)] if is_classifier and len(names) > 1 else []
    )


def input_names(model: Any) -> list[str]:
    """The parameters of `forward` that the tokenizer fills. The first is for the ids."""
    parameters, config = inspect.signature(model.forward).parameters, config_of(model)
    names = [name for name in INPUTS if name in parameters]
    if "input_ids" not in names:
        names = [next(iter(parameters), "input_ids"), *names]
    # Models count positions in their own ways, and GPT-2 would add a word's embedding for a type.
    unwanted = {"position_ids"}
    if config is not None and getattr(config, "type_vocab_size", 0) < 2:
        unwanted.add("token_type_ids")
    return [
        name
        for name in names
        if name not in unwanted or parameters[name].default is inspect.Parameter.empty
    ]


def example(model: Any, length: int, seed: int = 0) -> dict[str, Any]:
    """A padded pair of texts, since a model may leave out its mask for one without padding."""
    import torch

    tables = [each.num_embeddings for each in model.modules() if hasattr(each, "num_embeddings")]
    generator, positions = torch.Generator().manual_seed(seed), torch.arange(length)[None]
    is_real = positions < max(1, length * 2 // 3 - seed)
    ids = torch.randint(max(tables, default=2), (1, length), generator=generator)
    rows = {
        "input_ids": ids.masked_fill(
            ~is_real, getattr(config_of(model), "pad_token_id", None) or 0
        ),
        "attention_mask": is_real.long(),
        "token_type_ids": (is_real & (positions > length // 3)).long(),
        "position_ids": positions,
    }
    device = next(model.parameters(), positions).device
    names = [name if name in INPUTS else "input_ids" for name in input_names(model)]
    return {name: rows[name].to(device) for name in names}


def on_tokens(model: Any, row: Sequence[Any]) -> tuple[Any, list[str]]:
    """The model as one from a `row` of its inputs to the outputs that matter, and their names."""
    import torch

    config, names = config_of(model), input_names(model)
    if (
        "SequenceClassification" in type(model).__name__
        and getattr(config, "pad_token_id", 0) is None
    ):
        raise ValueError(
            "the model cannot tell where a padded text ends; set model.config.pad_token_id"
        )
    parameters = inspect.signature(model.forward).parameters
    has_one_type = getattr(config, "type_vocab_size", 0) == 1 and "token_type_ids" in parameters

    def run(inputs: Sequence[Any]) -> Any:
        given = dict(zip(names, inputs, strict=True))
        if "use_cache" in parameters:
            given["use_cache"] = False
        # RoBERTa would otherwise look its zeros up by position.
        if has_one_type:
            given["token_type_ids"] = torch.zeros_like(inputs[0])
        return model(**given)

    with torch.no_grad():
        whole = run(row)
    has = whole.keys() if isinstance(whole, Mapping) else set()
    kept = next((list(keys) for keys in OUTPUTS if has >= set(keys)), [])

    def forward(*inputs: Any) -> Any:
        outputs = run(inputs)
        return tuple(outputs[key] for key in kept) if kept else outputs

    module = torch.nn.Module()
    module.model, module.forward = model, forward
    return module.eval(), kept
