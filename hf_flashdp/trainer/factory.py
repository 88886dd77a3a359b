"""`make_private`: the private form of any subclass of Trainer.

Its bases are, in order: a front that takes the privacy keywords, the user's class, and DPTrainer. So the user's
methods run first, as they always did, and their calls of `super()` arrive at DPTrainer.
"""

import copy
import dataclasses
import functools
import importlib
import inspect
from functools import partial
from typing import Any

from transformers import Trainer, TrainingArguments

from .. import compat
from ..arguments import PrivacyArguments
from ..core.draws import Records
from ..core.randomness import Secret
from ..core.units import Units
from ..notices import say
from ..parallel import world
from ..run.refusals import dataset_problems, refuse
from ..run.scope import private_scope
from . import hints, refusals, trl_rows
from .dp_trainer import DPTrainer

_KEYWORDS = [p for p in inspect.signature(DPTrainer.__init__).parameters.values() if p.kind is p.KEYWORD_ONLY]


@functools.cache
def make_private(trainer_class: type[Trainer]) -> type[DPTrainer]:
    """Make the private form of a subclass of `Trainer`. Its `compute_loss` is called on one record at a time.

    Args:
        trainer_class: `Trainer` or a subclass, not an instance.

    Returns:
        A subclass of both `trainer_class` and `DPTrainer`. It takes what `trainer_class` takes, `privacy_args`, and
            DPTrainer's other keywords. A class that is private already is returned as it is.

    Raises:
        ValueError: if the class chooses, mixes or steps on records in a way that hf_flashdp does not know.

    Example::

        privacy = PrivacyArguments(target_epsilon=8)
        trainer = make_private(trl.RewardTrainer)(model, args, train_dataset=pairs, privacy_args=privacy)
        trainer.train()
    """
    if not (isinstance(trainer_class, type) and issubclass(trainer_class, Trainer)):
        raise ValueError(f"make_private takes a subclass of transformers.Trainer, not {trainer_class!r}.")
    if trainer_class is Trainer or issubclass(trainer_class, DPTrainer):
        return DPTrainer if trainer_class is Trainer else trainer_class
    refuse(refusals.class_problems(trainer_class, DPTrainer))
    name = trainer_class.__name__
    front = _Front
    bases = [trainer_class]
    if base := _trl_base(trainer_class):
        front = _TRLFront
        guarded = type("Guarded", (_BeforeTRL, base), {"__module__": __name__})
        bases = [guarded] if trainer_class is base else [trainer_class, guarded]

    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        front.__init__(self, *args, **kwargs)

    own = inspect.signature(trainer_class.__init__).parameters.values()
    parameters = sorted({p.name: p for p in (*own, *_KEYWORDS)}.values(), key=lambda parameter: parameter.kind)
    __init__.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    text = f"`{name}`, made private. It takes `privacy_args`, `per_example_loss` and `pipeline_stages` too."
    return type(f"DP{name}", (front, *bases, _Back), {"__init__": __init__, "__doc__": text})


def private_trl_class(name: str) -> Any:
    """Return the private form of one of TRL's trainers, or without TRL a class that says how to install it."""
    try:
        kind = getattr(importlib.import_module("trl"), name)
    except ImportError:

        def missing(*_: object, **__: object) -> None:
            raise ImportError(f"DP{name} needs TRL. Install it with `pip install trl`.")

        return type(name, (), {"__init__": missing})
    return make_private(kind)


def _trl_base(kind: type) -> type | None:
    bases = (base for base in kind.__mro__ if base.__module__.startswith("trl."))
    return next((base for base in bases if base.__name__ in refusals.KNOWN_TRL), None)


class _Back(DPTrainer):
    """Hands DPTrainer its privacy keywords. It follows the user's class, which passes on only those that it knows."""

    _privacy_keywords: dict[str, Any]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs | self._privacy_keywords)


class _Front:
    """Takes the privacy keywords. It precedes the user's class, to guard methods that may never call `super()`."""

    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        self._privacy_keywords = {p.name: kwargs.pop(p.name) for p in _KEYWORDS if p.name in kwargs}
        super().__init__(*args, **kwargs)
        if "privacy_args" not in vars(self):
            name = type(self).__name__
            raise ValueError(f"Cannot train privately: {name} calls Trainer.__init__ by name. Use super().__init__.")

    def prediction_step(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not self._layout.runs_whole_model:
            return DPTrainer.prediction_step(self, *args, **kwargs)
        self._record_release()
        with self.autocast_smart_context_manager():  # accelerate would have wrapped the model's forward in it
            return super().prediction_step(*args, **kwargs)  # type: ignore[misc]

    def create_model_card(self: Any, *args: Any, **kwargs: Any) -> None:
        self._write_card(partial(super().create_model_card, *args, **kwargs), kwargs)  # type: ignore[misc]


class _TRLFront(_Front):
    """The front for TRL's trainers, which prepare the records in their constructor, before DPTrainer sees a setting."""

    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        name = getattr(_trl_base(type(self)), "__name__", "")
        compat.verify(f"trl:{name}")
        if kwargs.get("per_example_loss") and name != "SFTTrainer":
            raise ValueError(f"{name} trains on TRL's loss. Leave per_example_loss out, and set loss_type.")
        if not isinstance(kwargs.get("privacy_args"), PrivacyArguments):
            raise ValueError("DPTrainer needs privacy_args, such as PrivacyArguments(target_epsilon=8).")
        super().__init__(*args, **kwargs)

    def _prepare_dataset(self: Any, dataset: Any, *args: Any, **kwargs: Any) -> Any:
        """Prepare the rows in silence: TRL's warnings quote prompts, and its progress bars count rows."""
        if "train" in (*args, *kwargs.values()):
            refuse(dataset_problems(dataset))
        with private_scope(self._privacy_keywords["privacy_args"].log_raw_train_metrics):
            return super()._prepare_dataset(dataset, *args, **kwargs)  # type: ignore[misc]

    def _records_of(self: Any, dataset: Any, units: Units, description: str) -> Records:
        with private_scope():
            records = super()._records_of(trl_rows.without_padding(dataset), units, description)  # type: ignore[misc]
        return dataclasses.replace(records, collator=partial(trl_rows.collated, records.collator))

    def _send_telemetry(self) -> None:
        """Send nothing: a run on private data tells nobody about itself."""


class _BeforeTRL:
    """Adjusts what TRL's class is given. It follows the user's subclass, so it also sees arguments made there."""

    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        taken = partial(_without_hints, self._privacy_keywords["privacy_args"].eval_data_is_public)
        super().__init__(*map(taken, args), **{key: taken(value) for key, value in kwargs.items()})

    def _prepare_dataset(self: Any, dataset: Any, *args: Any, **kwargs: Any) -> Any:
        stock = super()._prepare_dataset  # type: ignore[misc]
        privacy = self._privacy_keywords["privacy_args"]
        given = inspect.signature(stock).bind(dataset, *args, **kwargs).arguments
        if given["dataset_name"] != "train" and privacy.private_eval_epsilon is None:
            return stock(**given)
        refuse(dataset_problems(dataset))
        if given.get("formatting_func"):
            key = world.from_first(lambda: Secret.from_seed(privacy.insecure_seed).key("formatting"))
            given["formatting_func"] = partial(trl_rows.with_own_randomness, key, given["formatting_func"])
        return trl_rows.prepared(dataset, lambda rows: stock(**given | {"dataset": rows}), privacy.privacy_unit_column)


def _without_hints(eval_data_is_public: bool, argument: Any) -> Any:
    """Return one of a TRL trainer's arguments with its hints turned off, before TRL can act on them."""
    if not isinstance(argument, TrainingArguments):
        return hints.uncompiled(argument)
    args = copy.copy(argument)
    if getattr(args, "eval_packing", False) and not eval_data_is_public:
        args.eval_packing = False
        say("eval_packing is taken as a hint: evaluation rows stay apart, to be compared with the training rows.")
    args.auto_find_batch_size = False  # DPTrainer is to find it, and say so once
    hints.take(args)
    args.auto_find_batch_size = argument.auto_find_batch_size
    return args
