"""Counting a table's labels and training on its rows, under one budget."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn
from transformers import PreTrainedTokenizerBase, TrainerCallback, TrainingArguments, set_seed

from ..arguments import PrivacyArguments
from ..core.ledger import Charge, Ledger, new_id
from ..core.plan import Sampling
from ..core.randomness import Secret
from ..core.units import Units, unit_name
from ..data import corpus
from ..data.prompts import Framing
from ..notices import rounded_up, say
from ..parallel import world
from ..recipes import adapters, models, packages
from ..recipes.earlier_model import EarlierModel
from ..recipes.options import Options
from ..run.refusals import refuse
from ..spending import lineage, storage
from ..spending.lock import locked
from ..trainer import DPTrainer, refusals
from . import budget, defaults, label_counts
from .options import SynthesisOptions
from .records import FORM, TableRecords
from .schema import Schema
from .table import Table


def train(options: Options, wanted: SynthesisOptions, table: Table, validation: Table | None) -> None:
    """Leaves the model, its statement and its schema in `output_dir`. All that can be refused comes before any cost."""
    packages.require_trackers(options.training.get("report_to"))
    args = TrainingArguments(**options.training)
    refuse(refusals.argument_problems(args, options.privacy))
    world.refuse_independent_copies(args.world_size)
    with world.held_by_first(locked(Path(args.output_dir))):
        _train(options.counting_its_ledger(), args, wanted, table, validation)


def _train(
    options: Options, args: TrainingArguments, wanted: SynthesisOptions, table: Table, validation: Table | None
) -> None:
    privacy = options.privacy
    model, tokenizer, block_size = _model(options, args.seed, table)
    records = partial(TableRecords, tokenizer=tokenizer, block_size=block_size, unit_column=privacy.privacy_unit_column)
    schema = Schema.framed(options.data.text_column or "text", wanted.label_column, wanted.meanings() or {})
    _refuse_long_prompts(schema, tokenizer, block_size)
    unlabelled = records(table, {})
    voters = Units(unlabelled, privacy.privacy_unit_column, limit=1)
    replicas = max(1, args.world_size // options.model.pipeline_stages)
    defaults.choose_batch(args, options.training, voters.count, replicas)
    sampling = Sampling(voters.count, args.per_device_train_batch_size * args.gradient_accumulation_steps * replicas)

    folder, resume = Path(args.output_dir), options.resume
    if resume:
        schema = _resumed(folder, schema)
    charge = schema.charge
    if schema.label_column:
        steps = sampling.planned_steps(args.max_steps, args.num_train_epochs)
        epsilon, unit = budget.job_epsilon(privacy, sampling, steps), unit_name(unlabelled, voters.column)
        delta = sampling.delta(privacy.target_delta)
        charge = charge or world.from_first(
            lambda: label_counts.charge_for(privacy, epsilon, delta, unit, bool(wanted.labels))
        )
        privacy, args.max_steps = budget.after(charge, privacy, sampling, steps)
        if resume:
            privacy = budget.resumed(charge, privacy, sampling, args.max_steps, folder)
        lineage.Marker(model).mark(Ledger([charge]) | lineage.changes_in(model))

    is_evaluated = args.eval_strategy != "no" or args.eval_on_start
    trainer = _TableTrainer(
        model=model,
        args=args,
        train_dataset=records(table, schema.prompts),
        eval_dataset=records(validation, _prompts_for(validation, schema)) if validation and is_evaluated else None,
        data_collator=corpus.collate,
        processing_class=tokenizer,
        privacy_args=privacy,
        pipeline_stages=options.model.pipeline_stages,
    )
    earlier = None if resume is True else EarlierModel(trainer, options.model.overwrite_output_dir, resume or None)
    if not resume:
        trainer.privacy_report()  # refuses a total above max_total_epsilon
    if charge and not resume:
        schema = _counted(schema, table, voters, charge, privacy, folder)
        _refuse_long_prompts(schema, tokenizer, block_size)
        trainer.train_dataset = records(table, schema.prompts)
    trainer.schema = schema
    for callback in filter(None, (earlier, _AtStart(partial(schema.write, folder)))):
        trainer.add_callback(callback)
    trainer.train(resume_from_checkpoint=resume)
    trainer.save_model()
    trainer.save_state()
    if earlier:
        earlier.discard_if_replaced()


class _TableTrainer(DPTrainer):
    """Saves the schema with every model and checkpoint, so that their statements cover it."""

    schema: Schema

    def _save(self, output_dir: str, **options: Any) -> None:
        super()._save(output_dir, **options)
        self.schema.write(Path(output_dir))


class _AtStart(TrainerCallback):
    """Calls a function in the first process, once any earlier model has left the folder."""

    def __init__(self, call: Callable[[], None]) -> None:
        self._call = call

    def on_train_begin(self, *_: object, **__: object) -> None:
        world.from_first(self._call)


def _model(options: Options, seed: int, table: Table) -> tuple[nn.Module, PreTrainedTokenizerBase, int]:
    """With its tokenizer, and the most tokens in a record."""
    config, tokenizer = models.load_config(options.model), models.load_tokenizer(options.model)
    models.fit_vocabulary(options.model, config, tokenizer)
    set_seed(seed)
    model = models.load_model(options.model, config)
    if len(tokenizer) > model.get_input_embeddings().weight.shape[0]:
        largest = max(max(tokenizer(text, verbose=False)["input_ids"], default=0) for text in table.texts)
        models.refuse_unknown_tokens(model, largest, "The training data")
    traces = (Framing.stored_in(tokenizer) or Framing()).traces
    Framing(FORM.kind, separator=FORM.separator, is_tokenized_whole=True, traces=traces).store_in(tokenizer)
    if base := adapters.local_base(model):
        adapters.tie_to_base(model, tokenizer, base)
    else:
        adapters.untie(tokenizer)
    return model, tokenizer, models.block_size_for(options.data.block_size, config)


def _refuse_long_prompts(schema: Schema, tokenizer: PreTrainedTokenizerBase, block_size: int) -> None:
    prompts = schema.prompts or Schema.framed(schema.text_column, schema.label_column, {"": ""}).prompts
    if any(len(tokenizer(prompt)["input_ids"]) + 1 >= block_size for prompt in prompts.values()):
        raise ValueError(
            f"The columns' names and a label fill all of block_size={block_size} tokens. Raise it, or give shorter "
            "meanings with --labels."
        )


def _prompts_for(public: Table, schema: Schema) -> dict[str, str]:
    """Public rows keep all their labels."""
    own = Schema.framed(schema.text_column, schema.label_column, {label: label for label in public.labels})
    return own.prompts | schema.prompts


def _resumed(folder: Path, given: Schema) -> Schema:
    """A resumed run keeps its counts, and so pays for them once."""
    stored = Schema.read(folder)
    same_columns = stored and (stored.text_column, stored.label_column) == (given.text_column, given.label_column)
    if stored is None or not same_columns or given.prompts not in ({}, stored.prompts):
        raise ValueError(
            f"Cannot resume: {folder} holds no run of synthesize with these columns and labels. Give the first run's "
            "output_dir and keys."
        )
    return stored


def _counted(
    schema: Schema, table: Table, voters: Units, charge: Charge, privacy: PrivacyArguments, folder: Path
) -> Schema:
    """`schema` with noised counts, and with the labels that they show if it had none."""

    def release() -> dict[str, int]:
        storage.write_run(folder, Ledger([charge], [charge.id], new_id()))
        secret = Secret.from_seed(privacy.insecure_seed)
        return label_counts.noised_counts(table.labels, voters, schema.prompts or None, charge, secret)

    counts = world.from_first(release)
    if not counts:
        raise ValueError(
            f"No value of '{schema.label_column}' is common enough to be shown: that takes about "
            f"{label_counts.threshold(charge):.0f} units. Name the labels with --labels. The counts are on the ledger "
            f"in {folder}: name it in earlier_runs."
        )
    shown = ", ".join(f"{label!r} {count:,}" for label, count in counts.items())
    say(f"units by label, with noise of σ = {rounded_up(charge.noise_multiplier, 3)}: {shown}.")
    error = 3 * charge.noise_multiplier * len(counts) ** 0.5
    if schema.prompts and sum(counts.values()) < error < voters.count / 3:
        raise ValueError(
            f"Hardly any row has one of these labels. Give them as they stand in '{schema.label_column}', each as "
            f"VALUE or VALUE=MEANING. The counts are on the ledger in {folder}: name it in earlier_runs."
        )
    if sum(counts.values()) < 0.95 * voters.count - error:
        say(f"that is well below N = {voters.count:,}. Rows with any other label teach nothing: see --labels.")
    as_they_are = Schema.framed(schema.text_column, schema.label_column, {label: label for label in counts})
    schema = schema if schema.prompts else as_they_are
    if schema == as_they_are and not any(map(str.isalpha, "".join(counts))):
        say("a model follows words better than codes. Say what they mean, as in --labels 0=negative 1=positive.")
    return dataclasses.replace(schema, counts=counts, charge=charge)
