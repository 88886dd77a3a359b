"""An empirical lower bound on ε, from gradient canaries in one real `DPTrainer` run.

Each canary is a record whose gradient is far above the clipping bound and touches coordinates of its own, one
in an embedding and one in a linear layer. Half of the canaries are trained on. The attacker sees the final
weights, and guesses that a canary was in if its coordinates moved past a threshold. Exact binomial bounds on
the two error rates give a lower bound on the Gaussian-DP parameter μ (Nasr et al. 2023), and so on ε.
"""

import tempfile

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn
from transformers import PrinterCallback, TrainingArguments

from ..arguments import PrivacyArguments
from ..privacy.accounting import gaussian_epsilon
from ..spending.report import PrivacyReport
from ..trainer import DPTrainer

_STRENGTH = 1000.0  # a canary's gradient norm in each layer, with C = 1


class OneDeviceArguments(TrainingArguments):
    """On a machine with several GPUs, Trainer would wrap the model in `nn.DataParallel`, which is refused."""

    @property
    def n_gpu(self) -> int:
        return min(1, super().n_gpu)


class CanaryModel(nn.Module):
    def __init__(self, canaries: int) -> None:
        super().__init__()
        self.table, self.linear = nn.Embedding(canaries, 1), nn.Linear(canaries, 1, bias=False)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, input_ids: Tensor, attention_mask: Tensor | None = None, labels: Tensor | None = None) -> Tensor:
        ids = input_ids[:, :1]
        one_hot = self.linear.weight.new_zeros(len(ids), self.linear.in_features).scatter_(1, ids, 1.0)
        return self.table(ids)[:, 0, 0] + self.linear(one_hot)[:, 0]


def lower_bound(scores: np.ndarray, is_member: np.ndarray, delta: float, confidence: float) -> float:
    """A quarter of the canaries choose the threshold, and the rest measure it."""
    choosing = np.arange(len(scores)) % 4 == 0
    threshold = (scores[choosing & is_member].mean() + scores[choosing & ~is_member].mean()) / 2
    mu = 0.0
    for wrong in (scores[~choosing & is_member] <= threshold, scores[~choosing & ~is_member] > threshold):
        interval = stats.binomtest(int(wrong.sum()), len(wrong)).proportion_ci(confidence)  # Clopper-Pearson
        mu -= stats.norm.ppf(interval.high)
    return gaussian_epsilon(mu, delta)


def attack(
    privacy: PrivacyArguments, canaries: int, steps: int, sampling_rate: float, confidence: float
) -> tuple[PrivacyReport, float]:
    """The run's claim, and the lower bound on ε that the attack shows."""
    is_member = np.random.default_rng().permutation(canaries) < canaries // 2
    members = np.flatnonzero(is_member).tolist()
    batch = max(1, round(sampling_rate * len(members)))
    model = CanaryModel(canaries)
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
            privacy_args=privacy,
            per_example_loss=lambda outputs, labels: -_STRENGTH * outputs,
        )
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    with torch.no_grad():
        scores = (model.table.weight[:, 0] + model.linear.weight[0]).cpu().numpy()
    report = trainer.privacy_report()
    return report, lower_bound(scores, is_member, report.delta, confidence)
