"""An empirical lower bound on ε, from gradient canaries in one real `DPTrainer` run.

Each canary is a record whose gradient is far above the clipping bound and touches coordinates of its own, one
in an embedding and one in a linear layer. Half of the canaries are trained on. The attacker sees the final
weights, and guesses that a canary was in if its coordinates moved past a threshold. Exact binomial bounds on
the two error rates give a lower bound on the Gaussian-DP parameter μ (Nasr et al. 2023), and so on ε.

That bound is about half of the claim, so it misses smaller faults. The same run is therefore also put to
`mechanism_tests`, which know which canaries each step drew.
"""

import tempfile
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn
from transformers import PrinterCallback, TrainerCallback, TrainerState, TrainingArguments

from ..arguments import PrivacyArguments
from ..core.accounting import gaussian_epsilon
from ..report.privacy_report import PrivacyReport
from ..trainer import DPTrainer
from . import mechanism_tests

_STRENGTH = 1000.0  # a canary's gradient norm in each layer, with C = 1


class OneDeviceArguments(TrainingArguments):
    """On a machine with several GPUs, Trainer would wrap the model in `nn.DataParallel`, which is refused."""

    @property
    def n_gpu(self) -> int:
        return min(1, super().n_gpu)


class CanaryModel(nn.Module):
    """A model in which each canary has weights of its own."""

    def __init__(self, canaries: int) -> None:
        super().__init__()
        self.table, self.linear = nn.Embedding(canaries, 1), nn.Linear(canaries, 1, bias=False)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, input_ids: Tensor, attention_mask: Tensor | None = None, labels: Tensor | None = None) -> Tensor:
        ids = input_ids[:, :1]
        one_hot = self.linear.weight.new_zeros(len(ids), self.linear.in_features).scatter_(1, ids, 1.0)
        return self.table(ids)[:, 0, 0] + self.linear(one_hot)[:, 0]


class Witness(TrainerCallback):
    """The collator. It notes which canaries each step is given."""

    def __init__(self, steps: int, canaries: int) -> None:
        self.drawn, self._pending = np.zeros((steps, canaries), np.int64), list[int]()

    def __call__(self, rows: list[dict[str, list[int]]]) -> dict[str, Tensor]:
        self._pending += [row["input_ids"][0] for row in rows]
        return {"input_ids": torch.tensor([row["input_ids"] for row in rows])}

    def on_epoch_begin(self, *_: object, **__: object) -> None:
        self._pending.clear()  # set-up has looked at the first record

    def on_step_end(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        np.add.at(self.drawn[state.global_step - 1], self._pending, 1)
        self._pending.clear()


class Outcome(NamedTuple):
    """What the audit of an installation found."""

    report: PrivacyReport
    epsilon: float  # at least
    findings: list[mechanism_tests.Finding]


def lower_bound(scores: np.ndarray, is_member: np.ndarray, delta: float, confidence: float) -> float:
    """A quarter of the canaries choose the threshold, and the rest measure it."""
    choosing = np.arange(len(scores)) % 4 == 0
    threshold = (scores[choosing & is_member].mean() + scores[choosing & ~is_member].mean()) / 2
    mu = 0.0
    for wrong in (scores[~choosing & is_member] <= threshold, scores[~choosing & ~is_member] > threshold):
        interval = stats.binomtest(int(wrong.sum()), len(wrong)).proportion_ci(confidence)  # Clopper-Pearson
        mu -= stats.norm.ppf(interval.high)
    return gaussian_epsilon(mu, delta)


def attack(privacy: PrivacyArguments, canaries: int, steps: int, sampling_rate: float, confidence: float) -> Outcome:
    is_member = np.random.default_rng().permutation(canaries) < canaries // 2
    members = np.flatnonzero(is_member).tolist()
    batch = max(1, round(sampling_rate * len(members)))
    model, witness = CanaryModel(canaries), Witness(steps, canaries)
    with tempfile.TemporaryDirectory() as folder:
        trainer = DPTrainer(
            model=model,
            args=OneDeviceArguments(
                folder,
                max_steps=steps,
                per_device_train_batch_size=-(-batch // 4),
                gradient_accumulation_steps=4,
                optim="sgd",
                learning_rate=1.0,
                lr_scheduler_type="constant",
                max_grad_norm=0,
                save_strategy="no",
                report_to="none",
                disable_tqdm=True,
            ),
            train_dataset=[{"input_ids": [member]} for member in members],
            data_collator=witness,
            callbacks=[witness],
            privacy_args=privacy,
            per_example_loss=lambda outputs, labels: -_STRENGTH * outputs,
        )
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    weights = torch.stack([model.table.weight[:, 0], model.linear.weight[0]]).detach().double().cpu().numpy()
    report = trainer.privacy_report()
    sums, drawn = weights * report.expected_batch_size, witness.drawn[: report.steps]  # undoes the division by B
    findings = [
        mechanism_tests.sampling(drawn[:, is_member], report),
        mechanism_tests.clipping(sums, drawn.sum(0), report),
        mechanism_tests.noise(sums[:, ~is_member], report),
    ]
    return Outcome(report, lower_bound(weights.sum(0), is_member, report.delta, confidence), findings)
