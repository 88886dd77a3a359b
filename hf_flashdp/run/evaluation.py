"""A run's private evaluations: how much noise each gets, and the noised figures of one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from ..arguments import PrivacyArguments
from ..batching.permission import foreign_code, is_foreign
from ..clipping.batches import MicroBatch
from ..clipping.records import IGNORED_LABEL
from ..core.draws import Record, Records
from ..core.evaluation import noised_means
from ..core.ledger import Charge, Ledger, new_id
from ..core.plan import Sampling, evaluation_allowance, new_charge
from ..core.randomness import Secret
from ..core.state import Snapshot
from ..fusions.gpu_attention import without_cudnn
from ..losses.inputs import config_of
from ..losses.objectives import Objective, logits_of
from ..losses.task_choice import task_of
from ..parallel import world
from ..report import classes
from . import modes, own_generators, scope
from .run import Run
from .same_rows import refuse_other_rows

_PASSES_CAP = "An evaluation on training rows counts in the total. Evaluate on other rows, or raise the cap."


def allowance(
    privacy: PrivacyArguments, ledger: Ledger, sizes: Sequence[int], planned: int, runs: int
) -> tuple[Charge, int]:
    """What one private evaluation costs, and how many this run may still make.

    `private_eval_epsilon` is shared among `runs` runs, as in a search, of `planned` evaluations each. `sizes` are the
    numbers of units in the training data and in each evaluation set.
    """
    assert privacy.private_eval_epsilon is not None
    own = ledger.own("evaluation", "training evaluation")
    delta = min([Sampling(size, 1).delta(privacy.target_delta) for size in sizes] + [each.delta or 1 for each in own])
    sigma, left = evaluation_allowance(privacy.private_eval_epsilon, delta, runs * planned, own.entries)
    return new_charge("evaluation", privacy, "", sigma, delta), max(0, left - (runs - 1) * planned)


def keep_cap(run: Run, charges: Sequence[Charge]) -> None:
    """Refuse evaluations whose `charges` would take the total past `max_total_epsilon`. Nothing is spent here."""
    if run.plan:
        run.plan.keep_cap(run.ledger | (replace(charge, id=new_id()) for charge in charges), _PASSES_CAP)


@torch.no_grad()
def evaluate(
    run: Run,
    model: nn.Module,
    objective: Objective,
    autocast: torch.dtype | None,
    records: Records,
    privacy: PrivacyArguments,
    charge: Charge,
) -> dict[str, float]:
    """The noised loss, and a classifier's accuracy, precisions and recalls, each with its noise's standard deviation.

    It costs `charge`.
    """
    layout = run.layout
    ledger = run.ledger
    outputs = list[object]()
    if len(set(world.gather(len(records.dataset)))) > 1:
        raise ValueError("The processes differ in the size of their evaluation data. Give each all of it.")
    refuse_other_rows(records.dataset)
    charge = replace(charge, id=world.from_first(new_id))
    objective = objective.wrapped(partial(scope.putting_others_back, set(model.modules()), run.account.inherit))

    def scores(record: Record) -> list[float]:
        """One record's raw figures: its loss and, for a classifier, its accuracy and weighted confusion cells."""
        objective.schema.refuse_unknown_labels(record)
        (record,) = MicroBatch.unbatched([objective.schema.without_padding(record)]).to(layout.device).alone
        outputs.clear()
        if runs_users_code:
            snapshot.restore()  # after the collator
            own_generators.rekey_globals(layout.device)
            own_generators.reseed_attributes(model)
        loss: Tensor | float = 0.0
        try:
            with modes.autocasting(layout.device, autocast):
                if layout.runs_whole_model:
                    loss = objective.record_loss(model, dict(record))
                elif objective.has_labels(record):
                    loss = layout.evaluation_loss(model, record)
        finally:
            snapshot.restore()
        is_scored = objective.is_classification and outputs and "labels" in record
        hits = objective.hits(logits_of(outputs[-1]), record["labels"]) if is_scored else 0
        cells = torch.zeros(3, len(names))
        if names and is_scored:
            cells = _confusion(logits_of(outputs[-1]), record["labels"], len(names))
        return [float(loss), float(hits)][: len(bounds)] + (cells * classes.CELL_WEIGHTS).flatten().tolist()

    names = _class_names(model) if objective.is_classification else []
    bounds = [privacy.private_loss_bound]
    if objective.is_classification:
        bounds.append(1.0)  # of the accuracy
    count = len(ledger.own("evaluation", "training evaluation"))
    secret = Secret(world.from_first(lambda: Secret.from_seed(privacy.insecure_seed).key("eval", count)))
    runs_users_code = bool(foreign_code(model) or objective.function or is_foreign(records.collator))
    modes.enter_eval_mode(model)
    with (
        scope.private_scope(privacy.log_raw_train_metrics),
        modes.kept_trainable(model),
        model.register_forward_hook(lambda _, __, output: outputs.append(output)),
        without_cudnn(),
    ):
        snapshot = Snapshot(model, runs_users_code)
        means = noised_means(records, scores, bounds, charge, ledger, layout, secret, shares=3 * len(names))
    if layout.runs_whole_model:
        scope.refuse_written_weights(snapshot, model, run.account)
    run.mark(model)  # the result may choose which weights are kept
    pairs = list(zip(("loss", "accuracy"), means[: len(bounds)], strict=False))
    figures = {name: mean.value for name, mean in pairs} | {f"{name}_std": mean.std for name, mean in pairs}
    if names:
        cells = torch.tensor([mean.value for mean in means[len(bounds) :]]).view(3, -1)
        figures |= classes.figures(names, cells / classes.CELL_WEIGHTS, means[-1].std)
    return figures


def _class_names(model: nn.Module) -> list[str]:
    """The names of a classifier's classes, from its configuration. Empty unless it chooses one of its own classes."""
    task = task_of(model)
    if not (task.is_classification and task.schema.classes):
        return []
    return [str(name) for _, name in sorted(config_of(model).id2label.items())]


def _confusion(logits: Tensor, labels: Tensor, count: int) -> Tensor:
    """One record's true positives, false positives and false negatives for each class, as shares of its labels.

    They are zero unless each of the record's labels is one of the classes that the logits score, or is ignored.
    """
    is_known = ((labels >= 0) & (labels < count)) | (labels == IGNORED_LABEL)
    is_one_each = logits.shape[-1] == count and logits.numel() == labels.numel() * count
    if labels.is_floating_point() or not (is_one_each and is_known.all()):
        return torch.zeros(3, count)
    return classes.confusion(classes.guesses(logits), labels, count)
