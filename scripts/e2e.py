"""Train on E2E by the recipe gpt2_e2e, write a text for each table of facts, and score the texts.

Any key of `hf-flashdp train` changes the recipe, and --auto_settings true replaces its training settings.
Run the same command again to resume. Where output_dir holds a run that has ended, it is only scored. The last line
printed has the held-out loss, that of the mean of the last weights, the scores and what was spent.
docs/tuning.md has the commands behind our figures.
"""

import argparse
import contextlib
import dataclasses
import json
from pathlib import Path
from unittest import mock

import torch
import transformers
from transformers.trainer_utils import get_last_checkpoint

import e2e_scores
from hf_flashdp.core.groups import partition
from hf_flashdp.data.corpus import collate
from hf_flashdp.data.prompts import Framing, Prompt
from hf_flashdp.data.rows import Reading
from hf_flashdp.recipes import models, options
from hf_flashdp.recipes.assembly import assemble
from hf_flashdp.run.run import Run
from hf_flashdp.spending.files import write_atomically

SPLITS = {"train": "trainset.csv", "dev": "devset.csv", "test": "testset_w_refs.csv"}
NOTES_NAME = "e2e.json"  # in output_dir: the run's settings, and once it has ended, its result


class LastWeights(transformers.TrainerCallback):
    """The mean of the trainable weights over the last quarter of the steps, as far as this process takes them."""

    def __init__(self):
        self.means, self.count = {}, 0

    def on_step_end(self, args, state, control, model, **kwargs):
        if 4 * state.global_step > 3 * state.max_steps:
            self.count += 1
            for name, weight in model.named_parameters():
                if weight.requires_grad:
                    self.means.setdefault(name, torch.zeros_like(weight)).lerp_(weight.detach(), 1 / self.count)


def bounds_by_size(run, model, privacy, equal_bounds=Run.bounds):
    """In place of equal bounds, the same bound for each coordinate: C_l in proportion to the root of a group's size."""
    bounds, weights = equal_bounds(run, model, privacy), dict(model.named_parameters())
    sizes = [sum(weights[name].numel() for name in group) for group in partition(model, privacy.clipping)]
    bounds.rescale(torch.tensor(sizes, device=run.layout.device).sqrt())
    return bounds


def train(task, parts):
    """Saves the trained model. Gives it, the mean of its last weights, and what was spent."""
    args, last = parts.args, LastWeights()
    if task.by == "opacus":
        import opacus_loop

        model = parts.load_model()
        spent = opacus_loop.train(model, parts.train, collate, e2e_scores.mean_loss, args, parts.options.privacy)
        model.save_pretrained(args.output_dir)
        parts.tokenizer.save_pretrained(args.output_dir)
        return model, last.means, spent
    if task.by == "trainer":
        trainer = transformers.Trainer(parts.load_model(), args, collate, parts.train, processing_class=parts.tokenizer)
    else:
        trainer = parts.trainer()
    trainer.add_callback(last)
    with mock.patch.object(Run, "bounds", bounds_by_size) if task.by_size else contextlib.nullcontext():
        trainer.train(get_last_checkpoint(args.output_dir))
    trainer.save_model()
    spent = {"trainable": trainer.get_num_trainable_parameters()}
    if task.by == "hf_flashdp":
        print(report := trainer.privacy_report())
        spent |= {"epsilon": report.total_epsilon, "delta": report.total_delta, "sigma": report.noise_multiplier}
    return trainer.model, last.means, spent


def result_of_training(task, parts):
    model, means, result = train(task, parts)
    result["loss"] = e2e_scores.held_out_loss(model, parts.validation, task.loss_rows)
    if means:
        model.load_state_dict(means, strict=False)
        result["loss_of_mean_weights"] = e2e_scores.held_out_loss(model, parts.validation, task.loss_rows)
    return result


def settings_of(task, recipe):
    """The settings of training, as JSON would hold them. Files may move, and a seed of the noise is never saved."""
    settings = vars(recipe.model) | vars(recipe.data) | vars(recipe.privacy) | recipe.training
    settings |= {"by": task.by, "by_size": task.by_size, "loss_rows": task.loss_rows}
    settings |= {"auto_settings": True} if recipe.task.is_automatic else {}
    unsaved = ("output_dir", "cache_dir", "train_file", "validation_file", "insecure_seed")
    return json.loads(json.dumps({key: value for key, value in settings.items() if key not in unsaved}, default=str))


def notes_in(folder, settings):
    """A folder holds one run. Plain training in a private one would leave an ε beside weights that have none."""
    if not (folder / NOTES_NAME).is_file():
        if folder.is_dir() and any(folder.iterdir()):
            raise SystemExit(f"{folder} holds files that are not from this script. Name another output_dir.")
        return {"settings": settings}
    notes = json.loads((folder / NOTES_NAME).read_bytes())
    before = notes["settings"]
    if changed := [key for key in before | settings if before.get(key) != settings.get(key)]:
        listed = ", ".join(f"{key}={before.get(key)}" for key in changed)
        raise SystemExit(f"{folder} holds a run with {listed}. Give the same keys, or name another output_dir.")
    return notes


def score_texts(task, parts):
    """Of the model as it was saved."""
    saved = dataclasses.replace(parts.options.model, model_name_or_path=parts.args.output_dir)
    model, tokenizer = models.load_model(saved, parts.config).to(parts.args.device), models.load_tokenizer(saved)
    references = e2e_scores.references_in(task.data / SPLITS[task.split])
    framing, reading = Framing.stored_in(tokenizer), Reading(parts.options.data, ())
    prompts = [framing.tokens(Prompt("A table of facts", facts), tokenizer, reading) for facts in references]
    texts = e2e_scores.written(model, tokenizer, prompts, task.beams, task.max_new_tokens)
    Path(parts.args.output_dir, f"{task.split}.txt").write_text("\n".join(texts) + "\n", encoding="utf-8")
    return e2e_scores.scores(texts, list(references.values()))


def run(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--data", type=Path, required=True, help=f"a folder with {', '.join(SPLITS.values())}")
    parser.add_argument("--split", choices=["test", "dev", "none"], default="test", help="for which to write texts")
    parser.add_argument("--by", choices=["hf_flashdp", "opacus", "trainer"], default="hf_flashdp", help="who trains")
    parser.add_argument("--by_size", action="store_true", help="per-layer bounds that follow each group's size")
    parser.add_argument("--beams", type=int, default=5)
    parser.add_argument("--max_new_tokens", type=int, default=64)
    parser.add_argument("--loss_rows", type=int, default=256, help="of the development set, for the held-out loss")
    task, keys = parser.parse_known_args(argv)
    if missing := [name for name in SPLITS.values() if not (task.data / name).is_file()]:
        parser.error(f"{task.data} lacks {', '.join(missing)}. Name the folder of the E2E dataset's files.")
    files = ["--train_file", str(task.data / SPLITS["train"]), "--validation_file", str(task.data / SPLITS["dev"])]
    recipe = options.parse(["gpt2_e2e", *files, "--eval_strategy", "no", *keys])
    if recipe.task.is_automatic:
        kept = {key: value for key, value in recipe.training.items() if key in recipe.flags | {"output_dir", "use_cpu"}}
        recipe = recipe._replace(training=kept, given=recipe.flags)
    folder = Path(recipe.training["output_dir"])
    notes, parts = notes_in(folder, settings_of(task, recipe)), assemble(recipe)
    if "result" not in notes:
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / NOTES_NAME, json.dumps(notes))
        notes["result"] = result_of_training(task, parts)
        write_atomically(folder / NOTES_NAME, json.dumps(notes))
    return notes["result"] | ({} if task.split == "none" else score_texts(task, parts))


if __name__ == "__main__":
    print(json.dumps(run()))
