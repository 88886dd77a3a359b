"""Whether a model is still the one that was checked."""

from collections.abc import Mapping

from torch import Tensor, nn

from .. import compat
from ..core.state import Contents

_SETTING_ELEMENTS = 16  # in foreign code, a tensor this small may be a setting, so its values are watched
_FOR_SAVING = ("hf_flashdp_history", "auto_mapping", "save_pretrained", "architectures", "dtype")  # no pass reads these


class Changes:
    """Notices what is done to a model between steps, as by a callback."""

    def __init__(self, model: nn.Module, has_foreign_code: bool) -> None:
        self._model = model
        self._contents = Contents(model)
        self._settings = _settings(model)
        tensors = self._contents.tensors.values() if has_foreign_code else ()
        self._small_tensors = [
            one for one in tensors if one.numel() <= _SETTING_ELEMENTS and not (one.requires_grad or one.is_meta)
        ]
        self.accept()

    def accept(self) -> None:
        """Take the model as it is now for the baseline of `any`, after changes that were ours."""
        self._contents.take()
        self._values = self._hooks_and_values()

    def any(self) -> bool:
        """Whether anything was touched since `accept`. It is quick, but has false alarms, which `in_settings` settles.

        It also sees a value that was replaced by an equal one, as saving the model does.
        """
        return self._contents.has_changed() or self._values != self._hooks_and_values()

    def in_settings(self) -> bool:
        """Whether a class, a hook, a submodule or the value of an attribute is different."""
        return self._values != self._hooks_and_values() or self._settings != _settings(self._model)

    def _hooks_and_values(self) -> object:
        """The ids of torch's global hooks, and the small tensors' values as text, in which NaN equals itself."""
        return list(map(list, compat.GLOBAL_HOOKS)), repr(list(map(Tensor.tolist, self._small_tensors)))


def _settings(model: nn.Module) -> object:
    """Each module with its class, hooks and attributes, in a form that `==` can compare with a later one."""
    return [
        (module, type(module), list(map(id, compat.hooks_of(module))), _described(vars(module), 4))
        for module in model.modules()
    ]


def _described(value: object, depth: int) -> object:
    """A comparable outline of `value`, `depth` levels deep. Tensors and modules count only by their types."""
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, Tensor | nn.Module) or not depth:
        return type(value)
    if isinstance(value, list | tuple | set):
        return [_described(item, depth - 1) for item in value]
    if not isinstance(value, Mapping):
        return id(value), None if callable(value) else _described(getattr(value, "__dict__", None), depth - 1)
    kept = (key for key in value if key not in compat.MODULE_ATTRIBUTES and str(key).lstrip("_") not in _FOR_SAVING)
    return {key: _described(value[key], depth - 1) for key in kept}
