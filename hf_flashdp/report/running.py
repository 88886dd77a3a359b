"""ε while a run is under way, for log lines and the progress bar. Statements and budgets never use it."""

import functools
import math

from ..core import accounting
from ..core.accounting import Steps, pld, prv
from ..core.ledger import Ledger
from ..core.plan import Plan

_CELLS = 2**14
_RELATIVE_ERROR = 0.002
_MARGIN = 1.01  # PRV's bound includes about this much error, and a log should not look better than the report


class RunningEpsilon:
    """Upper bounds on what a ledger holds, each of which composes only the steps since the last."""

    def __init__(self, ledger: Ledger, plan: Plan) -> None:
        self._ledger = ledger
        self._plan = plan
        self._composition = functools.lru_cache(maxsize=2)(_Composition)  # the run's own, and the total's

    def of_this_run(self, more_steps: int = 0) -> float:
        return self._bound(self._ledger.own("training"), more_steps)

    def in_total(self, more_steps: int = 0) -> float | None:
        """Return a bound on the total ε after `more_steps` more steps, or None if no total can be stated."""
        has_total = self._plan.total_at_the_end(self._ledger).epsilon is not None
        return self._bound(self._ledger.of_training_data, more_steps) if has_total else None

    def after(self, more_steps: int) -> float:
        """The total, or failing that this run's ε, after so many more steps of the plan."""
        total = self.in_total(more_steps)
        return self.of_this_run(more_steps) if total is None else total

    def _bound(self, charges: Ledger, more_steps: int) -> float:
        plan = self._plan
        spent = charges.entries
        kind = (plan.noise_multiplier, plan.sampling.rate)
        delta = plan.delta - charges.threshold_delta
        left = max(0, plan.steps_left(self._ledger) - more_steps)
        at_the_end = accounting.merged([*spent, (*kind, more_steps + left)])
        # Steps only add to ε, so the plan's final figure bounds every earlier one. The accountant remembers it.
        final = accounting.bound(at_the_end, delta).epsilon
        if not left:
            return final
        if min(at_the_end)[0] >= accounting.MIN_NOISE and any(rate < 1 for _, rate, _ in at_the_end):
            with prv.attempt():
                quick = self._composition(at_the_end, kind, delta).epsilon_short_of(left)
                if quick < math.inf:
                    return min(final, _MARGIN * quick)
        return min(final, accounting.bound([*spent, (*kind, more_steps)], delta).epsilon)


class _Composition:
    """The privacy loss of a history, of which the steps of one `kind`, a σ and a q, are still being taken."""

    def __init__(self, history: tuple[Steps, ...], kind: tuple[float, float], delta: float) -> None:
        self._grid = grid = pld.Grid(history, delta, _RELATIVE_ERROR, _CELLS)
        if grid.is_usable:
            self._planned = sum(entry[2] for entry in history if entry[:2] == kind)
            self._others = grid.composed([entry for entry in history if entry[:2] != kind])
            self._several = functools.lru_cache(maxsize=4)(functools.partial(grid.repeated, grid.step(*kind)))
            self._whole = self._others
            self._taken = 0

    def epsilon_short_of(self, left: int) -> float:
        """ε without the last `left` steps of the kind, or infinity if the grid cannot give it."""
        if not self._grid.is_usable:
            return math.inf
        steps = self._planned - left
        if steps < self._taken:
            self._whole = self._others
            self._taken = 0
        if steps > self._taken:
            self._whole = self._grid.joined(self._whole, self._several(steps - self._taken))
            self._taken = steps
        return self._grid.epsilon(self._whole)
