"""Every private name that we use of another library.

Such a name can vanish in any release, and an override of a method that is no longer called would fail silently. So
`verify` looks for each at start-up. torch's private functions are reached only through this file.
"""

import contextlib
import functools
import importlib
import inspect
import operator
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

# By the class or module that has them. An attribute of instances is looked for in the source of that class or module.
NAMES: dict[str, str] = {
    "random": "_urandom",
    "torch": "_C _foreach_copy_",
    "torch:Tensor": "_version _backward_hooks _post_accumulate_grad_hooks",
    "torch:ops.aten": "_softmax_backward_data",
    "torch._C": "_will_engine_execute_node _current_graph_task_id _are_functorch_transforms_active _functorch "
    "_swap_tensor_impl",
    "torch.nn:Module": "_parameters _buffers _modules _compiled_call_impl "
    "_forward_hooks _forward_pre_hooks _backward_hooks _backward_pre_hooks",
    "torch.nn.modules.module": "_global_forward_hooks _global_forward_pre_hooks "
    "_global_backward_hooks _global_backward_pre_hooks",
    "torch.nn.modules.batchnorm": "_BatchNorm _NormBase",
    "torch.utils": "_pytree _python_dispatch",
    "torch._dynamo.eval_frame:OptimizedModule": "_orig_mod",
    "torch.distributed.fsdp._fully_shard._fully_shard": "_is_fsdp_managed_module",
    "transformers:Trainer": "_inner_training_loop _run_epoch _get_train_sampler _maybe_log_save_evaluate "
    "_prepare_inputs _remove_unused_columns _get_collator_with_removed_columns _move_model_to_device "
    "_save _save_checkpoint _get_output_dir _push_from_checkpoint _save_optimizer_and_scheduler "
    "_load_from_checkpoint _load_best_model _load_optimizer_and_scheduler",
    "transformers:PreTrainedModel": "_init_weights _no_split_modules _use_kernels",
    "transformers:PreTrainedConfig": "_attn_implementation _commit_hash",
    "transformers.core_model_loading": "_is_hf_initialized",
    "transformers.utils.hub": "_raise_exceptions_for_missing_entries",
    "transformers.models.rwkv.modeling_rwkv:RwkvModel": "_rescale_layers",
    "peft:PeftModel": "_peft_config",
    "bitsandbytes.nn:Linear4bit": "support_avx512bf16_for_cpu",
    "trl:SFTTrainer": "_prepare_dataset _metrics _total_train_tokens",
    "trl:DPOTrainer": "_prepare_dataset _metrics _total_train_tokens",
    "trl:RewardTrainer": "_prepare_dataset _metrics _total_train_tokens",
}
# These take a while to import, and are verified where they are met.
RWKV, COMPILED, FSDP = _ON_DEMAND = [home for word in ("rwkv", "dynamo", "fsdp") for home in NAMES if word in home]
# Some supported releases lack these, and nothing is lost where they do.
OPTIONAL = (
    "_linear_pointwise _send_telemetry _kernel_funcs _kernel_repo _kernels_mode _old_forward _preprocess_mask_arguments"
)


@functools.cache
def verify(*libraries: str) -> None:
    """Raise ImportError unless each library has every name that we use. One may also be a key of `NAMES`."""
    for home, names in NAMES.items():
        package = re.split("[.:]", home)[0]
        is_asked = home in libraries or (package in libraries and home not in _ON_DEMAND)
        if missing := [name for name in names.split() if is_asked and not _has(home, name)]:
            version = getattr(importlib.import_module(package), "__version__", "")
            raise ImportError(
                f"hf_flashdp cannot keep its guarantee with {package} {version}: {home.replace(':', '.')} has no "
                f"{', '.join(missing)}. Upgrade hf_flashdp, or install the {package} that its constraints.txt names."
            )


def _has(home: str, name: str) -> bool:
    module, _, path = home.partition(":")
    try:
        owner: Any = importlib.import_module(module)
        owner = operator.attrgetter(path)(owner) if path else owner
    except (ImportError, AttributeError):
        return False
    if hasattr(owner, name):
        return True
    with contextlib.suppress(ImportError):
        return bool(importlib.import_module(f"{module}.{name}"))
    with contextlib.suppress(OSError, TypeError):
        source = "".join(inspect.findsource(inspect.getmodule(owner) or owner)[0])
        return re.search(rf"(?<!def )\b{name}\b(?!\()", source) is not None  # a method would have been found above
    return False


verify("torch")  # before the lines below need it

pytree: Any = importlib.import_module("torch.utils._pytree")
TorchDispatchMode: Any = importlib.import_module("torch.utils._python_dispatch").TorchDispatchMode
BatchNorm, NormWithStatistics = nn.modules.batchnorm._BatchNorm, nn.modules.batchnorm._NormBase

copy_each = torch._foreach_copy_
version_of: Callable[[torch.Tensor], int] = operator.attrgetter("_version")  # rises with each write in place
is_in_this_backward = torch._C._will_engine_execute_node
current_backward = torch._C._current_graph_task_id
is_under_vmap = torch._C._are_functorch_transforms_active
swap_contents = torch._C._swap_tensor_impl
is_vmapped = torch._C._functorch.is_functorch_wrapped_tensor

LOADED = "_is_hf_initialized"  # set on each weight that `from_pretrained` read from a file, and did not make up
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
MODULE_ATTRIBUTES = frozenset(vars(nn.Module()))  # those that every module has
GLOBAL_HOOKS: list[dict[int, Any]] = [getattr(nn.modules.module, f"_global{name}") for name in _HOOKS]


def folder_of(library: str) -> str:
    return str(importlib.import_module(library).__file__).removesuffix("__init__.py")


def hooks_of(module: nn.Module) -> list[Any]:
    """The module's forward and backward hooks."""
    forward, backward = module._forward_hooks, module._backward_hooks
    return [
        *module._forward_pre_hooks.values(),
        *forward.values(),
        *module._backward_pre_hooks.values(),
        *backward.values(),
    ]


def is_sharded(module: nn.Module) -> bool:
    """Whether FSDP manages the module's parameters, and so exchanges them for others during a pass."""
    return "_is_fsdp_managed_module" in vars(module)


def tables_of(module: nn.Module) -> list[dict[Any, Any]]:
    """The dictionaries in which a module keeps its hooks, submodules, buffers and parameters."""
    names = (*_HOOKS, "_modules", "_buffers", *([] if is_sharded(module) else ["_parameters"]))
    return [table for name in names if isinstance(table := vars(module)[name], dict)]


def without_vmap(value: torch.Tensor) -> torch.Tensor:
    """The tensor with all the records' values that lies behind one under vmap."""
    return without_vmap(torch._C._functorch.get_unwrapped(value)) if is_vmapped(value) else value
