"""What the private forms of TRL's trainers share."""

import importlib
from typing import Any

from . import refusals
from .stacking import Private, hand_down

_COUPLING = {
    "packing": "puts several records in one row, so that one record shifts the others",
    "padding_free": "flattens a batch into one row",
    "activation_offloading": "moves the tensors that clipping needs",
    "precompute_ref_log_probs": "runs the records in batches, outside the private step",
}


def trl_class(name: str) -> Any:
    """The class, or without TRL one that says how to get it."""
    try:
        return getattr(importlib.import_module("trl"), name)
    except ImportError:

        def refuse(*_: object, **__: object) -> None:
            raise ImportError(f"DP{name} needs TRL. Install it with `pip install trl`.")

        return type(name, (), {"__init__": refuse})


class AboveTRL:
    """Comes before TRL's class, which comes before `Private`."""

    def _construct(
        self: Any, config: object, train_dataset: object, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        for name, problem in _COUPLING.items():
            if getattr(config, name, False):
                raise ValueError(f"Cannot train privately: {name} {problem}. Set {name}=False.")
        privacy = kwargs.get("privacy_args")
        if getattr(config, "eval_packing", False) and not getattr(privacy, "eval_data_is_public", False):
            raise ValueError(
                "eval_packing joins evaluation rows, so they can be neither kept apart nor compared with the training "
                "rows. Set eval_packing=False, or eval_data_is_public=True."
            )
        refusals.refuse(refusals.dataset_problems(train_dataset))
        super().__init__(*args, **hand_down(self, kwargs))

    def create_model_card(self: Private, *args: Any, **kwargs: Any) -> None:  # type: ignore[misc]
        super().create_model_card(*args, **kwargs)  # type: ignore[misc]
        self._complete_model_card(kwargs)

    def _send_telemetry(self) -> None:
        """A run on private data tells nobody about itself."""
