"""Finds, in one pass over a made-up record, a model that no path could train as the user means it to."""

from collections.abc import Callable, Mapping

from torch import Tensor, nn

from ..core.draws import Record
from ..notices import say
from .computed_weights import ComputedWeights
from .trials import Trials, raise_if_out_of_memory


def examine(trials: Trials, record: Record, run: Callable[[Record], object]) -> None:
    """Run `record` once, and refuse a model that writes to its saved state or contrasts the records of a batch.

    Each pass is undone in training, so a model that learns or counts in its forward pass would silently stop. A number
    that changes in a module's attributes gets only a notice. The model's own errors are ignored here, except for
    running out of memory.
    """
    model = trials.model

    def observed(record: Record) -> None:
        saved = _fingerprints(model)
        counters = _counters(model)
        outputs = None
        try:
            outputs = run(record)
        except Exception as error:
            raise_if_out_of_memory(error)
        for name, value in _fingerprints(model).items():
            if not _equal(saved.get(name), value):
                kind = "buffer" if name in dict(model.named_buffers()) else "parameter"
                raise ValueError(
                    f"Cannot train privately: the forward pass changes the {kind} '{name}', which would carry training "
                    "data into the saved model without noise. Replace that module with one that keeps no statistics."
                )
        for name, number in _counters(model).items():
            if counters.get(name, number) != number:
                say(f"the forward pass changes '{name}', which is put back after each record. Set it in a callback.")
        pairs = outputs.items() if isinstance(outputs, Mapping) else ()
        if any(key.startswith("logits_per_") and value.numel() == 1 for key, value in pairs):
            raise ValueError(
                "Cannot train privately: this model's loss contrasts the records of a batch, and a record alone has "
                "nothing to be contrasted with. Let the collator give each record negatives from public data."
            )

    trials.call(observed, record)


def _fingerprints(model: nn.Module) -> dict[str, Tensor]:
    """The saved buffers, but for those that follow the weights alone, and the sum of each weight."""
    buffers = dict(model.named_buffers())
    free = set(map(id, ComputedWeights(model).buffers))
    saved = model.state_dict().items()
    values = ((name, value) for name, value in saved if type(value) is Tensor and id(buffers.get(name)) not in free)
    return {n: v.clone() if n in buffers else v.sum() for n, v in values if n in buffers or v.is_floating_point()}


def _counters(model: nn.Module) -> dict[str, float]:
    """The modules' int and float attributes, by their dotted names."""
    own = ((name, *item) for name, module in model.named_modules() for item in vars(module).items())
    return {f"{name}.{key}".lstrip("."): value for name, key, value in own if type(value) in (int, float)}


def _equal(old: Tensor | None, new: Tensor) -> bool:
    """Whether `new` is still `old`. A NaN in `new` counts as unchanged, since it equals nothing."""
    return old is not None and old.shape == new.shape and bool(((old == new) | (new != new)).all())
