"""prv-accountant's upper bound on ε, put together from its parts.

Its own `PRVAccountant` can return a bound that is too low, for two reasons: see `_Truncated` and `_composed`.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from prv_accountant import PoissonSubsampledGaussianMechanism, composers
from prv_accountant.accountant import compute_safe_domain_size
from prv_accountant.discrete_privacy_random_variable import DiscretePrivacyRandomVariable
from prv_accountant.discretisers import CellCentred
from prv_accountant.domain import Domain
from prv_accountant.privacy_random_variables import PrivacyRandomVariableTruncated
from scipy import fft

Floats = NDArray[np.float64]
_MAX_GRID = 2**21  # points; past it, the error grows instead of the memory


class _Mechanism(PoissonSubsampledGaussianMechanism):
    """prv-accountant's mechanism, with its Rényi divergences remembered from one call to the next."""

    def rdp(self, alpha: float) -> float:
        return renyi_divergence(float(self.p), float(self.sigma), float(alpha))


@functools.lru_cache(maxsize=16384)
def renyi_divergence(rate: float, sigma: float, order: float) -> float:
    """The Rényi divergence of one Poisson-sampled Gaussian step, at that order."""
    return float(PoissonSubsampledGaussianMechanism(rate, sigma).rdp(order))


class _Truncated(PrivacyRandomVariableTruncated):
    """One step's privacy loss, with a mean that is right to rounding.

    The grid is shifted to match this mean, so an error in it counts once for every step. prv-accountant integrates
    the distribution function adaptively over the whole window, and misses a tail that is narrow beside it.
    """

    def mean(self) -> float:
        # What truncation cuts off is the upper tail, so the mean without it errs on the safe side.
        return mean_loss(float(self.prv.p), float(self.prv.sigma))


def mean_loss(rate: float, sigma: float) -> float:
    """The Kullback-Leibler divergence of (1 − q) N(0, σ²) + q N(1, σ²) from N(0, σ²).

    With r the ratio of the densities, it is the mean of r ln r − r + 1 under N(0, σ²). That integrand is smooth and
    never negative, so the trapezoid rule converges geometrically and the sum does not cancel.
    """
    if rate == 1:
        return 0.5 / sigma**2
    spacing = min(sigma, 1.0) / 8
    x = np.arange(-14, 14 + 1 / sigma, spacing).astype(np.longdouble)  # in standard deviations
    excess = rate * np.expm1(x / sigma - 0.5 / sigma**2)  # r − 1
    return float(((1 + excess) * np.log1p(excess) - excess) @ np.exp(-x * x / 2) * spacing / math.sqrt(2 * math.pi))


def upper_bound(history: Sequence[tuple[float, float, int]], delta: float, error: float) -> tuple[float, float]:
    """An upper bound on the ε of (σ, q, steps) entries (infinite if there is none), and the error that it includes."""
    # Each step's distribution function is rounded to 1e-16, and that has to fit in the error granted on δ.
    delta_error = max(delta / 1000, sum(steps for _, _, steps in history) * 1e-15)
    upper = math.inf
    if delta_error <= delta / 10 and error:
        with attempt():
            whole, error = _privacy_loss(history, error, delta_error)
            upper = whole.compute_epsilon(delta, delta_error, error)[2]  # of (lower, estimate, upper)
    return (max(0.0, upper), error) if math.isfinite(upper) else (math.inf, math.inf)


def upper_curve(history: Sequence[tuple[float, float, int]], epsilons: Floats, error: float) -> Floats:
    """An upper bound on δ at each of `epsilons`: the discretised curve, moved by its errors in ε and in δ."""
    delta_error = max(1e-7, sum(steps for _, _, steps in history) * 1e-15)
    deltas = np.ones_like(epsilons)
    with attempt():
        whole, error = _privacy_loss(history, error, delta_error)
        losses = whole.domain.ts()
        shifted = epsilons - error
        kept = losses >= -error
        losses = losses[kept]
        masses = whole.pmf[kept].clip(min=0)
        above, discounted = (np.append(np.cumsum(part[::-1])[::-1], 0) for part in (masses, masses * np.exp(-losses)))
        first = np.searchsorted(losses, shifted)
        deltas = above[first] - np.exp(shifted) * discounted[first] + delta_error - math.expm1(whole.log_pmc_inf)
    return np.nan_to_num(deltas.astype(float), nan=1.0).clip(0, 1)


@contextlib.contextmanager
def attempt() -> Iterator[None]:
    """Leave the block silently if an accountant fails numerically in it. The caller then has another bound."""
    failures = (ValueError, RuntimeError, IndexError, AssertionError, OverflowError)
    with warnings.catch_warnings(), np.errstate(all="ignore"), contextlib.suppress(*failures):
        warnings.simplefilter("ignore")
        yield


def _privacy_loss(
    history: Sequence[tuple[float, float, int]], error: float, delta_error: float
) -> tuple[DiscretePrivacyRandomVariable, float]:
    """The privacy loss of all the steps, and its error in ε, which is near `error` if the grid allows."""
    counts = [steps for _, _, steps in history]
    mechanisms = [_Mechanism(rate, sigma) for sigma, rate, _ in history]
    reach = compute_safe_domain_size(mechanisms, counts, error, delta_error)
    if reach > 700:
        raise OverflowError("exp() overflows on the grid")
    cells_per_error = math.sqrt(sum(counts) / 2 * math.log(12 / delta_error))
    max_cells = _MAX_GRID // len(counts) // (1 if error > 5e-4 else 4)  # for a tiny ε no grid is fine enough
    # Round the error so that the grid has a length whose Fourier transform is fast.
    half = fft.next_fast_len(int(min(reach * cells_per_error / error + 2, max_cells / 2)), True)
    error = reach * cells_per_error / (half - 1.5)
    domain = Domain.create_aligned(-reach, reach, error / cells_per_error)
    steps = (CellCentred().discretise(_Truncated(one, domain.t_min(), domain.t_max()), domain) for one in mechanisms)
    parts = [_composed(one, count) for one, count in zip(steps, counts, strict=True)]
    if len(parts) == 1:
        return parts[0], error
    return composers.ConvolutionTree(parts).compute_composition([1] * len(parts)), error


def _composed(one: DiscretePrivacyRandomVariable, count: int) -> DiscretePrivacyRandomVariable:
    """The privacy loss of `count` steps, on a window centred on zero.

    prv-accountant shifts each step's grid to keep its mean, and the shifts add up. Over many steps they carry the
    window away from the mass, which the Fourier transform then wraps round, and its "upper bound" can be far too
    low. The result is known modulo the window's length, so rolling it back is exact.
    """
    result = composers.Fourier([one]).compute_composition([count])
    domain = result.domain
    cells = round(float((domain.t_min() + domain.t_max()) / 2 / domain.dt()))
    pmf = np.roll(result.pmf, cells)
    domain = domain.shift_right(-cells * domain.dt())
    if not abs(pmf @ domain.ts() - count * (one.pmf @ one.domain.ts())) < 1e-3 * domain.t_max():
        raise RuntimeError("mass has wrapped round the window")
    return DiscretePrivacyRandomVariable(pmf, domain, result.log_pmc_inf)
