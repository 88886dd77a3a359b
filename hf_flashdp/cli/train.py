"""`hf-flashdp train`."""

import math
from collections.abc import Sequence
from pathlib import Path

from ..parallel import world
from ..recipes import dry_run
from ..recipes.assembly import assemble
from ..recipes.earlier_model import EarlierModel
from ..recipes.options import Options, parse
from ..recipes.task_assembly import TaskAssembly
from ..recipes.tasks import TASKS
from ..report import classes
from ..spending.lock import locked
from ..trainer import DPTrainer


def run(argv: Sequence[str]) -> None:
    options = parse(argv)
    if options.model.dry_run:
        return dry_run.run(options)
    assembly = assemble(options) if options.task.task == "causal_lm" else TaskAssembly(options)
    with world.held_by_first(locked(Path(assembly.args.output_dir))):
        _train(assembly.counting_its_ledger().trainer(), options)
    world.leave()


def _train(trainer: DPTrainer, options: Options) -> None:
    trainer.unscheduled_evaluations += 2  # before and after
    resume = options.resume
    earlier = None if resume is True else EarlierModel(trainer, options.model.overwrite_output_dir, resume or None)
    if earlier:
        trainer.add_callback(earlier)
    if not resume:
        trainer.privacy_report()  # chooses σ, so that an impossible budget fails before the first evaluation
    before = trainer.evaluate() if not resume and trainer.can_evaluate() else None
    trainer.save_metrics("train", trainer.train(resume_from_checkpoint=resume).metrics)
    after = trainer.evaluate() if trainer.can_evaluate() else None
    trainer.save_model()
    trainer.save_state()
    if earlier:
        earlier.discard_if_replaced()
    has_classes = TASKS[options.task.task].has_classes
    if after:
        after |= {} if has_classes else {"perplexity": _perplexity(after)}
        trainer.save_metrics("eval", after | ({"initial_eval_loss": before["eval_loss"]} if before else {}))
    if trainer.is_world_process_zero():
        for when, metrics in (("before", before), ("after", after)):
            if metrics and has_classes:
                print(f"Held-out accuracy {when}: {classes.percent(metrics, 'eval_accuracy')}")
            elif metrics:
                print(f"Held-out loss {when}: {metrics['eval_loss']:.4f} (perplexity {_perplexity(metrics):.2f})")
        if after and "eval_majority_accuracy" in after:
            print(f"Always answering the commonest class scores {after['eval_majority_accuracy']:.1%}")
        if after and has_classes:
            print(classes.table(list(trainer.model.config.id2label.values()), after))
        print(f"{trainer.privacy_report()}\nThe model and privacy.json are in {trainer.args.output_dir}.")


def _perplexity(metrics: dict[str, float]) -> float:
    return math.exp(min(metrics["eval_loss"], 700))
