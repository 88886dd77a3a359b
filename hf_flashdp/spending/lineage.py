"""How a history travels with weights, through code that knows nothing of it.

In memory it is an attribute of every module, so it survives `deepcopy`, `merge_and_unload` and a new head on the old
body. On disk it is a key of `config.json`, and of `auto_mapping` in `adapter_config.json`: the one free-form field
that peft keeps on loading. It is plain data, so the model still loads without this package.

Several models can share one configuration object, so what is written there in memory says nothing about any of them.
It is written as a tuple, and only a list, which is what JSON gives back, counts when a model is read.
"""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig
from transformers.utils import cached_file

from .. import compat
from ..core.ledger import Charge, Ledger
from . import fingerprints, reader
from .fingerprints import Fingerprint
from .reader import KEY
from .storage import REPORT_NAME

if TYPE_CHECKING:
    from peft import PeftConfig

_ATTRIBUTE = f"_{KEY}"


def _marks(model: nn.Module) -> list[Any]:
    return list({id(mark): mark for module in model.modules() if (mark := vars(module).get(_ATTRIBUTE))}.values())


def _loaded(model: nn.Module) -> list[Any]:
    """Return the histories that were loaded with the configurations of `model` and its modules.

    A part that was taken out of a loaded model, such as its encoder, often holds that model's configuration.
    """
    configs = (vars(module).get("config") for module in model.modules())
    slots = {id(s): s for s in (*_slots(model), *(vars(c) for c in configs if isinstance(c, PreTrainedConfig)))}
    return [slot[KEY] for slot in slots.values() if not isinstance(slot.get(KEY, ()), tuple)]


def carried_by(model: nn.Module) -> Ledger:
    """What the modules of `model`, and the configurations that they were loaded with, say that it has cost."""
    return Ledger(charge for data in (*_marks(model), *_loaded(model)) for charge in reader.parsed(data)[0])


def sources(model: nn.Module) -> set[tuple[str, str | None]]:
    """The folders, or hub repositories with their revisions, that the parts of `model` were loaded from."""
    named = ((vars(module).get("name_or_path"), vars(module).get("config")) for module in model.modules())
    return {(str(name), getattr(config, "_commit_hash", None)) for name, config in named if name}


def stored_at(source: str, revision: str | None = None, checks_weights: bool = True) -> Ledger:
    """Return the history in a source's files, since a model may be loaded with another configuration than its own."""
    folder = Path(source).expanduser()
    if revision:
        with contextlib.suppress(OSError):
            folder = Path(cached_file(source, REPORT_NAME, revision=revision)).parent
    return reader.history_in(folder, checks_weights)


def is_marked(model: nn.Module) -> bool:
    """Whether a run in this process has counted all of `model`, with the sources that it was loaded from."""
    return all(_ATTRIBUTE in vars(module) for module in model.modules() if "name_or_path" in vars(module))


def history_of(name: str, model: nn.Module) -> Ledger:
    """Return the whole history of `model`, which has just been loaded from `name`, with that of an adapter's base."""
    stored = (charge for source in {(name, None), *sources(model)} for charge in stored_at(*source))
    has_hashes = Path(name, REPORT_NAME).is_file()  # which say more than a fingerprint
    return carried_by(model) | stored | ([] if has_hashes else changes_in(model) + reader.changes_in_files(Path(name)))


def fingerprint_of(weights: Iterable[tuple[str, Tensor]]) -> Fingerprint:
    """Return the fingerprint of named weights.

    Quantised, float16, sharded and absent weights are left out, and so is a head that an adapter has replaced.
    """
    used = (value for name, value in weights if ".original_module." not in name)
    plain = (value for value in used if type(value) in (Tensor, nn.Parameter) and not value.is_meta)
    return fingerprints.of((v.shape, _bits(v)) for v in plain if v.dtype in (torch.float32, torch.bfloat16))


def _bits(value: Tensor) -> int:
    parts = value.detach().flatten().split(fingerprints.CHUNK)
    return int(sum(part.bfloat16().view(torch.int16).sum() for part in parts))


def changes_in(model: nn.Module) -> list[Charge]:
    """A charge if the weights are no longer as a private run left them.

    Several marks mean that parts of the model have been in runs of their own, which no one fingerprint describes.
    """
    own = _marks(model)
    marks = (own or _loaded(model)) if len(own) <= 1 else []
    recorded = [fingerprint for data in marks if (fingerprint := reader.parsed(data)[1])]
    weights = list(model.named_parameters())
    if not own and any(hasattr(value, compat.LOADED) for _, value in weights):  # a new head is no change
        adapters = {*getattr(model, "peft_config", ())}
        weights = [(n, value) for n, value in weights if hasattr(value, compat.LOADED) or adapters & {*n.split(".")}]
    now = fingerprint_of(weights) if recorded else {}
    return [charge for fingerprint in recorded for charge in fingerprints.changes(fingerprint, now)]


def _as_json(history: Ledger, fingerprint: Fingerprint | None) -> list[dict[str, Any]]:
    return history.to_json() + [{"fingerprint": fingerprint}] * bool(fingerprint and history)


class Marker:
    """Keeps the history that `model` carries up to date."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._shared: list[dict[str, Any]] = []  # one list for all the modules, so that an update is one assignment

    def mark(self, history: Ledger, fingerprint: Fingerprint | None = None) -> None:
        """Add `history` to what the model carries. Give no fingerprint while a private run is changing the weights."""
        model = self._model
        if vars(model).get(_ATTRIBUTE) is not self._shared:  # at first, or after another marker
            self._carried = carried_by(model)
            self._slots = _slots(model, create=True)
            for module in model.modules():
                vars(module)[_ATTRIBUTE] = self._shared
        history = self._carried | history
        self._shared[:] = _as_json(history, fingerprint)
        for slot in self._slots if history else ():
            old = slot.get(KEY, ())
            new = _as_json(reader.parsed(old)[0] | history, fingerprint)
            slot[KEY] = tuple(new) if isinstance(old, tuple) else new


@contextlib.contextmanager
def saved_with(model: nn.Module, history: Ledger, fingerprint: Fingerprint) -> Iterator[None]:
    """Make the model's configurations hold exactly this history within the block, whichever models share them."""
    slots = _slots(model, create=bool(history))
    before = [slot.pop(KEY, None) for slot in slots]
    for slot in slots if history else ():
        slot[KEY] = _as_json(history, fingerprint)
    try:
        yield
    finally:
        for slot, old in zip(slots, before, strict=True):
            slot.pop(KEY, None)
            if old is not None:
                slot[KEY] = old


def forget(model: nn.Module) -> None:
    """Clear the history and the sources of a model that was built from a configuration alone, and has cost nothing."""
    for slot in _slots(model):
        slot.pop(KEY, None)
    for module in model.modules():
        if "name_or_path" in vars(module):
            vars(module)["name_or_path"] = ""


def _slots(model: nn.Module, create: bool = False) -> list[dict[str, object]]:
    """The dictionaries that are saved with the weights, and can take one more key."""
    slots = []
    for module in model.modules():
        if isinstance(config := vars(module).get("config"), PreTrainedConfig) and hasattr(module, "save_pretrained"):
            slots.append(vars(config))
        adapters = vars(module).get("peft_config") or vars(module).get("_peft_config")
        for adapter in adapters.values() if isinstance(adapters, Mapping) else ():
            if create:
                adapter.auto_mapping = adapter.auto_mapping or {}
                if adapter.task_type is None:
                    adapter.save_pretrained = functools.partial(_save_adapter_config, adapter)
            if adapter.auto_mapping is not None:
                slots.append(adapter.auto_mapping)
    return list({id(slot): slot for slot in slots}.values())


def _save_adapter_config(adapter: "PeftConfig", folder: str, **options: Mapping[str, object] | None) -> None:
    """Save an adapter's configuration with its history. Without a task type, peft would overwrite `auto_mapping`."""
    options["auto_mapping_dict"] = {**(adapter.auto_mapping or {}), **(options.get("auto_mapping_dict") or {})}
    type(adapter).save_pretrained(adapter, folder, **options)
