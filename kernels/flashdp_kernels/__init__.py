"""Clipped sums of per-record gradients, fused layers and secure noise: tensors in, tensors out."""

from . import onednn
from .backend import Backend
from .clip import Clip, Term
from .clipped_sum import clipped_sum, measure
from .gradients import Dense, Gradient, Measured, Outer, Rows, SharedGram, Summed
from .head import LogitTransform, head_gradients, head_weight, logit_stride
from .layers import Activation, Context, NormForm
from .selection import select_backend

__all__ = [
    "Activation",
    "Backend",
    "Clip",
    "Context",
    "Dense",
    "Gradient",
    "LogitTransform",
    "Measured",
    "NormForm",
    "Outer",
    "Rows",
    "SharedGram",
    "Summed",
    "Term",
    "clipped_sum",
    "head_gradients",
    "head_weight",
    "logit_stride",
    "measure",
    "onednn",
    "select_backend",
]
