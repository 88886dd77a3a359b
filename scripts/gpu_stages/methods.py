"""The stage that times each way of clipping a linear layer, beside the one that the thresholds choose.

A time is that of a whole call, launches included, in microseconds. The thresholds are in
`kernels/flashdp_kernels/triton_backend/__init__.py`.
"""

import itertools
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from flashdp_kernels import Clip, Outer, Term, clipped_sum
from flashdp_kernels.backend import Method
from flashdp_kernels.triton_backend import TritonBackend, gram

from .stage import Stage

_LAYERS = ((2048, 16), (768, 768), (3072, 768), (512, 2048), (8192, 2048), (11008, 4096), (50304, 768))
_BATCHES = ((64, 32), (32, 64), (16, 128), (8, 256), (8, 512), (4, 1024), (1, 2048))  # records × tokens
_DTYPES = (torch.bfloat16, torch.float16, torch.float32)
_NAMES = {
    (Method.STORED, False): "stored by Triton",
    (Method.STORED, True): "stored by cuBLAS",
    (Method.RECOMPUTED, False): "recomputed",
    (Method.GRAM, False): "Gram",
}


def methods(stage: Stage) -> None:
    """bf16 is timed whole, and the other types while there is time."""
    backend, rows = TritonBackend(stage.device), []
    shapes = [(2, 8, 32, 16)] if stage.is_rehearsal else [(*batch, *layer) for layer in _LAYERS for batch in _BATCHES]
    for dtype, shape in itertools.product(_DTYPES, shapes):
        if dtype != torch.bfloat16 and not stage.has_time_for(3):
            break
        rows.append(_time_layer(stage, backend, dtype, shape))
        slowdowns = [row["microseconds"][row["chosen"]] / row["microseconds"][row["fastest"]] for row in rows]
        mean, worst = statistics.geometric_mean(slowdowns), max(slowdowns)
        summary = (
            f"on {len(rows)} layers the chosen way takes {mean:.2f}× the fastest's time, and at worst {worst:.2f}×"
        )
        stage.note(layers=rows, summary=summary)
    stage.note(passed=True)


def _time_layer(stage: Stage, backend: TritonBackend, dtype: torch.dtype, shape: tuple[int, ...]) -> dict[str, Any]:
    records, tokens, m, n = shape
    outer = Outer(*(torch.randn(records, tokens, width, device=stage.device).to(dtype) for width in (m, n)))
    total = torch.zeros(m, n, device=stage.device)
    gains, norms, factors = torch.ones(3, records, device=stage.device)
    clip = Clip(torch.ones(1, device=stage.device), 0.0, gains, 1.0, norms[None], factors)
    arguments = ([Term(total.shape, [outer], total)], clip, 0, slice(0, records))
    times = {
        name: _microseconds(stage, partial(clipped_sum, backend.using(*route), *arguments))
        for route, name in _NAMES.items()
        if (route[0] is not Method.GRAM or tokens <= gram.MOST_TOKENS) and backend.using(*route).route(outer) == route
    }
    plain = partial(torch.mm, outer.left.flatten(0, 1).T, outer.right.flatten(0, 1))
    return {
        "type": str(dtype).removeprefix("torch."),
        "records, tokens, m, n": shape,
        "chosen": _NAMES[backend.route(outer)],
        "fastest": min(times, key=times.__getitem__),
        "microseconds": times,
        "without privacy": _microseconds(stage, plain),
    }


def _microseconds(stage: Stage, call: Callable[[], object]) -> float:
    """The median of three rounds, after a call that compiles."""
    call()
    repeats, rounds = 1 if stage.is_rehearsal else 5, []
    for _ in range(3):
        stage.synchronize()
        start = time.perf_counter()
        for _ in range(repeats):
            call()
        stage.synchronize()
        rounds.append((time.perf_counter() - start) / repeats)
    return round(1e6 * statistics.median(rounds), 1)
