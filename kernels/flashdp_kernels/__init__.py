"""Clipped sums of per-record gradients, the fused output head and secure noise: tensors in, tensors out."""

from .backend import Backend
from .clipped_sum import Term, clipped_sum, measure
from .gradients import Dense, Gradient, Measured, Outer, Rows
from .head import LogitTransform, head_gradients
from .selection import select_backend

__all__ = [
    "Backend",
    "Dense",
    "Gradient",
    "LogitTransform",
    "Measured",
    "Outer",
    "Rows",
    "Term",
    "clipped_sum",
    "head_gradients",
    "measure",
    "select_backend",
]
