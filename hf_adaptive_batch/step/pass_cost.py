"""What the cut needs to know of the model and the device. It never uses a timing, so that runs stay reproducible."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch import nn
from transformers import Trainer

from ..cutting.cut import UNLIMITED, PassCost
from ..cutting.padding import Padding
from ..cutting.stack import Joining
from ..sizing.state import RunState

# An A100 takes as long to start a pass of a 7B model as to work through this many tokens. Smaller models do less for
# each token, so the start weighs more.
_OVERHEAD_TOKENS, _OVERHEAD_PARAMETERS, _MOST_OVERHEAD_FACTOR = 256, 7e9, 8
# A CPU reads the weights once for each pass, and Python spends about so many operations' time on each module.
_CPU_WEIGHT_TOKENS, _CPU_OPERATIONS_PER_MODULE = 16, 3e6
_OPERATIONS_PER_PARAMETER = 6
_SHORTEST_SQUARE_LENGTH = 2048
# A layer keeps about so many numbers for each token, in units of the hidden size.
_ACTIVATIONS_PER_WIDTH = 32
# On an accelerator, cuDNN plans its attention anew for each shape, so joined passes keep to few widths.
_WIDTH_MULTIPLE = 32
# There, splitting and joining around each BatchNorm layer takes more launches than fewer batches than these save.
_FEWEST_NORMALISED_BATCHES = 3


def joining_for(trainer: Trainer, state: RunState, has_batch_norm: bool) -> Joining:
    adapters = getattr(trainer.model, "peft_config", None)
    configs = adapters.values() if isinstance(adapters, dict) else ()
    added_length = max((getattr(config, "num_virtual_tokens", None) or 0 for config in configs), default=0)
    padding = Padding(state.paddings, _padding_token(trainer))
    width = _attention_width(trainer)
    mask_entries = _ACTIVATIONS_PER_WIDTH * width if width else UNLIMITED
    joining = Joining(
        padding, _pass_cost(trainer), added_length, has_batch_norm, mask_entries, _is_encoder_decoder(trainer)
    )
    if not _is_on_accelerator(trainer):
        return joining
    return replace(joining, width_multiple=_WIDTH_MULTIPLE, fewest_batches=_FEWEST_NORMALISED_BATCHES)


def _is_on_accelerator(trainer: Trainer) -> bool:
    return trainer.args.device.type != "cpu"


def _is_encoder_decoder(trainer: Trainer) -> bool:
    return getattr(getattr(trainer.model, "config", None), "is_encoder_decoder", False) is True


def _text_config(trainer: Trainer) -> Any:
    config = getattr(trainer.model, "config", None)
    return config.get_text_config() if hasattr(config, "get_text_config") else config  # type: ignore[union-attr]


def _padding_token(trainer: Trainer) -> int:
    """The model's own comes first, since a classifier finds each row's last token by it."""
    processor = trainer.processing_class
    owners = (_text_config(trainer), getattr(processor, "tokenizer", processor))
    ids = (getattr(owner, "pad_token_id", None) for owner in owners)
    # One that was added without resizing the embeddings would end the process on a GPU.
    known = _vocabulary_size(trainer)
    return next((token for token in ids if isinstance(token, int) and 0 <= token < known), 0)


def _vocabulary_size(trainer: Trainer) -> int:
    """Of the model's embedding or, where it does not name one, of its largest."""
    with suppress(AttributeError, NotImplementedError):
        return trainer.model.get_input_embeddings().num_embeddings
    return max((own.num_embeddings for own in trainer.model.modules() if isinstance(own, nn.Embedding)), default=0)


def _pass_cost(trainer: Trainer) -> PassCost:
    model = trainer.model
    # Under ZeRO 3, a parameter holds nothing between passes.
    parameters = max(sum(getattr(parameter, "ds_numel", parameter.numel()) for parameter in model.parameters()), 1)
    overhead = _OVERHEAD_TOKENS * min(max(_OVERHEAD_PARAMETERS / parameters, 1), _MOST_OVERHEAD_FACTOR)
    if not _is_on_accelerator(trainer):
        python = _CPU_OPERATIONS_PER_MODULE * len(list(model.modules())) / (_OPERATIONS_PER_PARAMETER * parameters)
        overhead = min(_CPU_WEIGHT_TOKENS + python, _OVERHEAD_TOKENS)
    if (width := _attention_width(trainer)) is None:
        return PassCost(overhead)
    return PassCost(overhead, max(_OPERATIONS_PER_PARAMETER * width, _SHORTEST_SQUARE_LENGTH))


def _attention_width(trainer: Trainer) -> int | None:
    """The hidden size, or 0 if it is unknown. None under flash attention, which takes each text by itself."""
    config = _text_config(trainer)
    if "flash" in str(getattr(config, "_attn_implementation", "")):
        return None
    width = getattr(config, "hidden_size", None)
    return width if isinstance(width, int) else 0
