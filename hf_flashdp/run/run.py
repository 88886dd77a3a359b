"""One private run, as a loop and a Trainer both build it: its plan, ledger, steps and statement."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor, nn

from ..arguments import PrivacyArguments
from ..core.draws import Records
from ..core.groups import Bounds, partition
from ..core.ledger import Charge, new_id
from ..core.plan import Plan, Sampling
from ..core.statistics import RawLoss, Statistic
from ..core.units import unit_name
from ..notices import rounded_up, say
from ..parallel import world
from ..parallel.layout import Layout
from ..report.privacy_report import adds_up
from ..report.running import RunningEpsilon
from ..spending import checkpoints, lineage
from ..spending.account import Account
from ..spending.figures import Figures
from ..spending.storage import Statement
from .job import Job
from .same_rows import refuse_other_rows
from .steps import Steps, steps_of

_Held = TypeVar("_Held")


class Run:
    """The state of one private run, behind both `PrivateRun` and `DPTrainer`: its ledger, plan and steps.

    It is planned by `prepare`, and takes its steps between `open` and `close`. All three may be repeated.
    """

    running: RunningEpsilon  # from `open` on

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.account = Account()
        self.ledger = self.account.ledger
        self.plan: Plan | None = None  # of the latest steps, which a report describes whatever is changed afterwards
        self.steps: Steps | None = None  # while it is open
        self._clip_scales: Tensor | None = None  # adaptive clipping's state
        self._resumed: Figures | None = None  # the checkpoint's, whose settings stand until another step is taken
        self._statistics: Sequence[Statistic] = ()
        self._opened = contextlib.ExitStack()

    def prepare(
        self,
        privacy: PrivacyArguments,
        records: Records,
        sampling: Sampling,
        length: int,
        folder: Path | None,
        resume_from: str | Path | bool | None,
        step_of: Callable[[Path], int],
        reserved: Iterable[Charge] = (),
    ) -> tuple[Plan, Path | None]:
        """The plan for a run of `length` steps, and the checkpoint that it resumes. `folder` must be locked.

        `step_of` reads a checkpoint's step. Under `max_total_epsilon`, the plan leaves room for the `reserved` charges.
        """
        unit = unit_name(records.dataset, records.units.column)
        checkpoint = None
        done = 0
        self.count_other_runs(privacy, folder)
        if not resume_from:
            self.account.start(folder, unit)
        elif folder is None:
            raise ValueError("Resuming needs the run's folder, where its steps are counted. Pass output_dir=.")
        else:
            checkpoint = world.from_first(lambda: checkpoints.find(resume_from, folder))
            done = step_of(checkpoint)
            stored = self.account.resume(checkpoint, folder, unit, self.layout.name, done)
            self._resumed = stored.figures
            self._clip_scales = torch.tensor(stored.clip_scales) if stored.clip_scales else None
        if len(set(world.gather((sampling, len(records.dataset), repr(privacy), length)))) > 1:
            raise ValueError("The processes differ in their dataset size or settings. Give each the whole dataset.")
        refuse_other_rows(records.dataset)
        wanted = max(0, length - done)
        plan = world.from_first(lambda: Plan.derive(privacy, sampling, unit, wanted, self.ledger | reserved))
        return plan, checkpoint

    def count_other_runs(self, privacy: PrivacyArguments, folder: Path | None) -> None:
        """Put on the ledger the runs that `earlier_runs` names.

        Under `max_total_epsilon`, those in the run's folder count too, as when a notebook's cell is run again.
        """
        self.account.count_earlier_runs(privacy, afresh=True)
        if folder and privacy.max_total_epsilon:
            self.account.count_runs_in(folder)

    def begin_another(self) -> None:
        """Start a new run, with a new id. The steps so far stay in the total, as those of an earlier run."""
        self.account.begin_run(world.from_first(new_id))
        self.plan = self._clip_scales = self._resumed = None

    def open(self, job: Job) -> None:
        """Check the cap and the model, make all that a step needs, and tell the user the plan."""
        plan = job.plan
        model = job.model
        self.account.notice_changes(model)
        self.account.pool()
        plan.keep_cap(self.ledger)  # the model may be a new one, with a history
        self.steps = self._opened.enter_context(steps_of(job, self.bounds(model, plan.privacy)))
        self.plan = plan
        self._statistics = self.steps.step.statistics
        self.running = RunningEpsilon(self.ledger, plan)
        if (epsilon := self.account.starting_epsilon(plan.delta)) is not None:
            say(f"{adds_up(epsilon)}.")
        has_more = self.ledger.of_training_data or plan.privacy.max_total_epsilon
        total = plan.total_at_the_end(self.ledger).epsilon if has_more else None
        target = "none" if plan.privacy.target_epsilon is None else rounded_up(plan.privacy.target_epsilon, 6)
        say(
            f"N = {plan.sampling.population}, expected batch = {plan.sampling.batch_size}, "
            f"q = {plan.sampling.rate:.4g}, steps = {len(plan.steps)}, σ = {plan.noise_multiplier:.4g}, "
            f"target ε = {target}, δ = {rounded_up(plan.delta, 3)}, back end = {self.steps.clipper.backend_name}, "
            + ("" if total is None else f"total ε at the end = {rounded_up(total)}, ")
            + f"records go {self.steps.clipper.path.description}"
        )

    def while_open(self, context: contextlib.AbstractContextManager[_Held]) -> _Held:
        """Enter `context` until `close`."""
        return self._opened.enter_context(context)

    def take_step(self) -> None:
        assert self.steps is not None
        self.steps.take()
        if self.steps.job.plan.privacy.clipping == "adaptive":
            self._clip_scales = self.steps.clipper.settings.bounds.scales

    def close(self) -> None:
        """Undo every change to the model, and note its weights as the run leaves them."""
        steps = self.steps
        self.steps = None
        self._opened.close()
        if steps is not None:
            self.mark(steps.job.model)

    def mark(self, model: nn.Module) -> None:
        """Attach the whole ledger to `model`, so that its ε goes wherever the weights go.

        Outside a run the weights should not change, so a fingerprint of them is attached too, unless they are split
        over processes or no training data was used.
        """
        is_at_rest = self.steps is None and self.ledger.of_training_data and not self.layout.splits_model
        lineage.Marker(model).mark(self.ledger, lineage.fingerprint_of(model.named_parameters() if is_at_rest else ()))

    @property
    def steps_left(self) -> int:
        return self.plan.steps_left(self.ledger) if self.plan else 0

    def bounds(self, model: nn.Module, privacy: PrivacyArguments) -> Bounds:
        """The groups' bounds. Adaptive clipping goes on from where it was."""
        groups = len(partition(model, privacy.clipping))
        scales = self._clip_scales
        device = self.layout.device
        bounds = Bounds(groups, privacy.per_sample_max_grad_norm, privacy.clipping_function, device)
        if privacy.clipping == "adaptive" and scales is not None and len(scales) == groups:
            bounds.rescale(scales.to(device))
        return bounds

    def take_logs(self) -> dict[str, float]:
        return {name: value for statistic in self._statistics for name, value in statistic.take_logs().items()}

    @property
    def raw_loss(self) -> Tensor | None:
        return next((statistic.latest for statistic in self._statistics if isinstance(statistic, RawLoss)), None)

    def epsilons(self, delta: float, is_quick: bool) -> dict[str, float]:
        """For a log: this run's ε, and the total if it is more. Between steps, quick bounds will do."""
        if is_quick:
            own = self.running.of_this_run()
            total = self.running.in_total()
        else:
            own = (figures := Figures(delta=delta).covering(self.ledger)).epsilon
            total = figures.total_epsilon
        return {"epsilon": own} | ({} if total is None or total == own else {"total_epsilon": total})

    def statement(self, plan: Plan, model: nn.Module, **settings: object) -> Statement:
        """The privacy statement to save beside the weights of `model` as they are now. `settings` go on its card."""
        self.account.notice_changes(model)  # another run may have trained it since, or anything else
        is_as_resumed = self._resumed and self._resumed.steps == self.ledger.steps_taken
        figures = self._resumed if self._resumed and is_as_resumed else Figures.of(plan)
        figures = dataclasses.replace(figures, starting_model_epsilon=self.account.starting_epsilon(figures.delta))
        scales = None if self._clip_scales is None else self._clip_scales.tolist()
        settings = {"base model": getattr(model, "name_or_path", None) or "none", **settings}
        return Statement(figures, self.ledger, self.layout.name, scales, settings).covering(())
