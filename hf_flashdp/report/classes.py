"""Each class's precision and recall, from its confusion matrix against all the other classes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..clipping.records import IGNORED_LABEL

# A right guess adds to one cell of `confusion`, and a wrong one to two. So weighted, either has an L2 norm of 1.
CELL_WEIGHTS = torch.tensor([[1.0], [0.5**0.5], [0.5**0.5]], dtype=torch.float64)
_FIGURES = ("precision", "recall")


def guesses(logits: Tensor | tuple[Tensor, ...], labels: object = None) -> Tensor:
    """The likeliest classes. It can be Trainer's `preprocess_logits_for_metrics`."""
    return (logits[0] if isinstance(logits, tuple) else logits).argmax(-1)


def confusion(guessed: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Three rows with a column for each class: true positives, false positives and false negatives.

    Each is a share of all the labels.
    """
    is_labelled = labels.flatten() != IGNORED_LABEL
    guessed = guessed.flatten()[is_labelled].cpu()
    labels = labels.flatten()[is_labelled].cpu()
    is_right = guessed == labels
    cells = [labels[is_right], guessed[~is_right], labels[~is_right]]
    return torch.stack([cell.bincount(minlength=classes) for cell in cells]).double() / max(1, len(labels))


def figures(names: Sequence[str], matrix: Tensor, std: float = 0.0) -> dict[str, float]:
    """Return each class's precision and recall, as `recall_NAME` and so on. One with nothing to divide by is 0.

    `std` is that of the noise in a weighted cell. It gives `recall_NAME_std` and so on: to first order, at most 1.
    """
    found = {}
    for name, (right, *wrongs) in zip(names, matrix.clamp(min=0).T.tolist(), strict=True):
        for figure, wrong in zip(_FIGURES, wrongs, strict=True):
            total = right + wrong
            found[f"{figure}_{name}"] = right / total if total else 0.0
            if std:
                spread = std * math.hypot(wrong, right * 2**0.5) / total**2 if total else 1.0
                found[f"{figure}_{name}_std"] = min(1.0, spread)
    return found


def public_figures(names: Sequence[str], evaluated: Any) -> dict[str, float]:
    """Trainer's `compute_metrics`, for predictions that are `guesses`."""
    matrix = confusion(torch.as_tensor(evaluated.predictions), torch.as_tensor(evaluated.label_ids), len(names))
    right, _, missed = matrix
    return {"accuracy": right.sum().item(), "majority_accuracy": (right + missed).max().item()} | figures(names, matrix)


def table(names: Sequence[str], metrics: Mapping[str, float]) -> str:
    """Lay out an evaluation's precision and recall by class, with two standard deviations of any noise."""
    width = max(map(len, names))
    lines = [" " * width + "".join(f"{figure:>16}" for figure in _FIGURES)]
    for name in names:
        lines.append(f"{name:{width}}" + "".join(f"{percent(metrics, f'eval_{f}_{name}'):>16}" for f in _FIGURES))
    return "\n".join(lines)


def percent(metrics: Mapping[str, float], key: str) -> str:
    std = metrics.get(f"{key}_std")
    return f"{metrics[key]:.1%}" + ("" if std is None else f" ± {2 * std:.1%}")
