"""Calling a model as it expects to be called, Hugging Face's included."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn


class Keywords(dict):
    """Inputs that are passed by name."""


def hugging_face_core(model: nn.Module) -> Any:
    """Return the `transformers` model that `model` is, or that `peft` has wrapped in it, or None."""
    core: Any = getattr(model, "_orig_mod", model)  # `torch.compile` wraps it too.
    core = core.get_base_model() if hasattr(core, "get_base_model") else core
    return core if _is_pretrained(core) else None


def hugging_face_part(model: nn.Module) -> Any:
    """Return the outermost `transformers` model anywhere in `model`, or None."""
    return next(filter(_is_pretrained, model.modules()), None)


def _is_pretrained(module: nn.Module) -> bool:
    """Recognise a `transformers` model by its base class's name, so that the package need not be imported."""
    return any(kind.__name__ == "PreTrainedModel" for kind in type(module).__mro__)


def unpack(batch: Any, core: Any, group: Any) -> tuple[Any, Any] | None:
    """Return a batch's inputs and targets, or None if it has no known form. `core` is the `hugging_face_core`."""
    if isinstance(batch, Mapping):
        if "inputs" in batch and "targets" in batch:
            return as_inputs(batch["inputs"], core), batch["targets"]
        key = next((key for key in ("labels", "label") if key in batch), None)
        return None if key is None else (keywords(batch, core, group), batch[key])
    if not isinstance(batch, tuple | list) or len(batch) < 2:
        return None
    if core is not None and len(batch) > 2 and _is_mask(batch[1], batch[0]):
        raise TypeError(
            "The batch looks like (input_ids, attention_mask, labels), but its second entry is taken as the targets. "
            "Give a dict with those three keys, as a tokenizer does."
        )
    return as_inputs(batch[0], core), batch[1]


def keywords(batch: Mapping[str, Any], core: Any, group: Any) -> Keywords:
    """Return the entries of a tokenizer's batch that the model takes."""
    unused = {"label", "labels", "index", "group", group if isinstance(group, str) else ""}
    if core is None:
        return Keywords({key: value for key, value in batch.items() if key not in unused})
    if getattr(core.config, "is_encoder_decoder", False) and core.can_generate():
        unused.remove("labels")  # The decoder's inputs are made from them.
    known = inspect.signature(core.forward).parameters.keys() - unused
    return Keywords({key: value for key, value in batch.items() if key in known})


def as_inputs(inputs: Any, core: Any) -> Any:
    return keywords(inputs, core, None) if core is not None and isinstance(inputs, Mapping) else inputs


def _is_mask(second: Any, first: Any) -> bool:
    """Whether `second` looks like the attention mask of `first`: the same shape, and rows of ones and then zeros."""
    if not (isinstance(second, Tensor) and isinstance(first, Tensor) and second.ndim == 2):
        return False
    return second.shape == first.shape and bool(
        (second[:, 0] == 1).all() and second.min() >= 0 and (second.long().diff() <= 0).all()
    )


def call(model: nn.Module, inputs: Any) -> Any:
    return model(**inputs) if isinstance(inputs, Keywords) else model(inputs)
