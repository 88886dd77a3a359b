"""The stages that ask whether results are right."""

import contextlib
import copy
import importlib.metadata
import importlib.util
import math
import os
import platform
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from transformers import TrainerCallback

from flashdp_kernels import selftest
from flashdp_kernels.triton_backend import TritonBackend
from hf_flashdp.core.groups import ClipGroup

from .runner import ROOT
from .stage import Row, Stage, random_rows

Gradients = dict[str, Tensor]


def host(stage: Stage) -> None:
    versions = {"python": platform.python_version()}
    for name in ("torch", "triton", "transformers", "accelerate", "peft", "numpy", "scipy", "cryptography"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    gpu = "none" if stage.is_rehearsal else torch.cuda.get_device_name()
    stage.note(gpu=gpu, cores=os.cpu_count(), cudnn=torch.backends.cudnn.version(), versions=versions)
    query = torch.randn(2, 4, 77, 64, device=stage.device, dtype=torch.bfloat16, requires_grad=True)
    attention = nn.functional.scaled_dot_product_attention(query, query, query, is_causal=True).grad_fn.name()
    stage.note(attention=attention, summary=f"GPU: {gpu}; torch {versions['torch']}; {attention}", passed=True)


def self_test(stage: Stage) -> None:
    """Every kernel in every type, against the CPU."""
    failure = selftest.self_test(TritonBackend(stage.device)) or selftest.key_stream_failure(stage.device)
    stage.note(summary=failure or "", passed=failure is None)


def noise(stage: Stage) -> None:
    """Whether the noise is Gaussian and independent, also past 32-bit offsets. No value may be zero."""
    backend = TritonBackend(stage.device)
    values = torch.zeros(3, 2**17 if stage.is_rehearsal else 2**26, device=stage.device)
    backend.add_noise(list(values[:2]), 2.0, os.urandom(32))
    backend.add_noise([values[2]], 2.0, os.urandom(32))
    errors = _standard_errors(*values.double() / 2)
    zeros = int((values == 0).sum())
    stage.note(standard_errors={name: round(error, 2) for name, error in errors.items()})
    large = torch.zeros(2**16 + 5 if stage.is_rehearsal else 2**31 + 2**20 + 5, device=stage.device)
    backend.add_noise([large], 1.0, os.urandom(32))
    std = large[-(2**16) :].std().item()
    zeros += sum(int((part == 0).sum()) for part in large.split(2**28))
    is_gaussian = all(abs(error) < 6 for error in errors.values()) and abs(std - 1) < 0.02
    stage.note(std_at_the_end=std, zeros=zeros, passed=is_gaussian and not zeros)


def _standard_errors(x: Tensor, next_tensor: Tensor, other_key: Tensor) -> dict[str, float]:
    """How far each statistic is from that of independent standard normal values."""
    count = len(x)
    means = {"mean": x, "variance": (x**2 - 1) / 2**0.5, "skew": x**3 / 15**0.5, "kurtosis": (x**4 - 3) / 96**0.5}
    means |= {"next tensor": x * next_tensor, "other key": x * other_key}
    for lag in (1, 256, 512, 2048):  # a thread's pair is 256 apart, and a program writes 2,048 values
        means[f"lag {lag}"] = x * x.roll(lag)
        means[f"squares at lag {lag}"] = (x**2 - 1) * (x.roll(lag) ** 2 - 1) / 2
    errors = {name: terms.mean().item() * count**0.5 for name, terms in means.items()}
    for limit in (3, 4, 5):
        if (expected := count * math.erfc(limit / 2**0.5)) > 30:  # enough for the count to be about normal
            errors[f"beyond {limit} sigma"] = ((x.abs() > limit).sum().item() - expected) / expected**0.5
    bins = (torch.special.ndtr(x) * 1024).long().clamp(max=1023).bincount(minlength=1024).double()
    errors["1,024 bins"] = (((bins - count / 1024) ** 2).sum().item() / (count / 1024) - 1023) / 2046**0.5
    return errors


def parity(stage: Stage, kind: str, precision: str) -> None:
    """A step against plain autograd. The lengths reach the Gram method, Triton's stored product and cuBLAS's."""
    model, is_half = stage.small_model(kind), precision == "bf16"
    with torch.no_grad():
        for parameter in model.parameters():  # no bias stays zero, and no norm's weight one
            parameter += 0.02 * torch.randn_like(parameter)
    rows = random_rows(model, (9, 4) if stage.is_rehearsal else (9, 4, 31, 17, 200, 150, 800, 777))
    actual, groups = _private_sum(stage, model, rows, is_half, 0.0)
    expected = _plain_sum(model, rows, groups, False)
    # The Gram norm clips slightly too much. In bf16, the yardstick is what autocast does to plain autograd.
    rounding = _worst_error(_plain_sum(model, rows, groups, True), expected)[0] if is_half else 0.0
    tolerance = max(0.03 if is_half else 0.005, 3 * rounding)
    error, where = _worst_error(actual, expected)
    stage.note(error=error, worst_parameter=where, autocast_error=rounding, tolerance=tolerance)

    alone = [_private_sum(stage, model, [row], is_half, 0.0)[0] for row in rows[::2]]
    fullest = max(_norm(gradients, group) / group.max_norm for gradients in alone for group in groups)
    noised, _ = _private_sum(stage, model, rows, is_half, 1.5)
    added = torch.cat([(noised[name] - actual[name]).flatten() for name in actual]) / 1.5
    is_scaled = abs(added.std().item() - 1) < 6 / (2 * len(added)) ** 0.5
    stage.note(
        one_records_norm_over_bound=fullest,
        noise_std_over_sigma_c=added.std().item(),
        summary=f"error {error:.1e}; one record reaches {fullest:.6f} of its bound",
        passed=error <= tolerance and 0.9 < fullest <= 1 + 1e-5 and is_scaled,
    )


def _private_sum(
    stage: Stage, model: nn.Module, rows: list[Row], is_half: bool, sigma: float
) -> tuple[Gradients, list[ClipGroup]]:
    """One step with q = 1."""
    found: Gradients = {}

    class Keep(TrainerCallback):
        def on_pre_optimizer_step(self, *_: object, model: nn.Module, **__: object) -> None:
            found.update({name: value.grad.double() * len(rows) for name, value in model.named_parameters()})

    size = min(2, len(rows))
    options = {"per_device_train_batch_size": size, "gradient_accumulation_steps": len(rows) // size}
    options |= {"max_steps": 1, "optim": "sgd", "bf16": is_half}
    trainer = stage.train(copy.deepcopy(model), rows, {"noise_multiplier": sigma}, [Keep()], **options)
    assert trainer.privacy_report().sampling_rate == 1
    return found, trainer.clip_groups


def _plain_sum(model: Any, rows: list[Row], groups: Sequence[ClipGroup], is_half: bool) -> Gradients:
    """Plain autograd, one record at a time."""
    parameters = dict(model.named_parameters())
    total = {name: torch.zeros_like(value, dtype=torch.float64) for name, value in parameters.items()}
    for row in rows:
        with torch.autocast(model.device.type, torch.bfloat16, enabled=is_half):
            loss = model(**{key: value[None].to(model.device) for key, value in row.items()}).loss
        gradients = dict(zip(parameters, torch.autograd.grad(loss, list(parameters.values())), strict=True))
        for group in groups:
            factor = min(1, group.max_norm / _norm(gradients, group))
            for name in group.parameter_names:
                total[name] += factor * gradients[name].double()
    return total


def _norm(gradients: Gradients, group: ClipGroup) -> float:
    return math.hypot(*(gradients[name].double().norm().item() for name in group.parameter_names))


def _worst_error(actual: Gradients, expected: Gradients) -> tuple[float, str]:
    """The largest relative error, and its parameter. Some gradients are zero but for rounding."""
    floor = 1e-2 * max(value.norm() for value in expected.values())
    errors = {name: (actual[name] - value).norm() / max(value.norm(), floor) for name, value in expected.items()}
    return max((error.nan_to_num(math.inf).item(), name) for name, error in errors.items())


def waits(stage: Stage) -> None:
    """In a second step, any wait for the device is an error. q is 1, so the first has met the same kernels."""

    class Forbid(TrainerCallback):
        def on_step_begin(self, args: object, state: Any, *_: object, **__: object) -> None:
            if state.global_step and not stage.is_rehearsal:
                torch.cuda.set_sync_debug_mode("error")

        def on_pre_optimizer_step(self, *_: object, **__: object) -> None:
            if not stage.is_rehearsal:
                torch.cuda.set_sync_debug_mode("default")

    options = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2, "max_steps": 2, "bf16": True}
    for kind in ("gpt2", "llama"):
        model = stage.small_model(kind)
        stage.train(model, random_rows(model, (9, 4, 12, 7)), {}, [Forbid()], **options)
    stage.note(passed=True)


def tests(stage: Stage) -> None:
    """The project's tests of the kernels and of launches."""
    paths = ["tests/kernels/test_head.py"] if stage.is_rehearsal else ["tests/kernels", "tests/gpu", "tests/fusions"]
    workers = ["-n", "8"] if importlib.util.find_spec("xdist") and not stage.is_rehearsal else []
    options = ["-q", "-m", "not slow", "--tb=short", "--show-capture=no", "--disable-warnings", *workers]
    stage.note(passed=subprocess.run([sys.executable, "-m", "pytest", *options, *paths], cwd=ROOT).returncode == 0)
