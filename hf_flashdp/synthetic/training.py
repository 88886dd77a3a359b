"""Counting a table's columns and training on its texts, under one budget."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from torch import nn
from transformers import PreTrainedTokenizerBase, TrainerCallback, TrainingArguments, set_seed

from ..core.ledger import Ledger
from ..core.plan import Sampling
from ..core.randomness import Secret
from ..core.units import unit_name
from ..data import corpus
from ..data.prompts import Framing
from ..data.tokenizing import describe_record
from ..parallel import world
from ..recipes import adapters, models, packages
from ..recipes.earlier_model import EarlierModel
from ..recipes.options import Options
from ..run.refusals import refuse
from ..spending import lineage, storage
from ..spending.lock import locked
from ..trainer import DPTrainer, refusals
from . import column_notes, counting, defaults, shares
from .options import Request
from .schema import TableSchema, form
from .table import Table
from .training_rows import FORM, TableRecords


def train(options: Options, request: Request, table: Table, validation: Table | None) -> None:
    """Leaves the model, its statement and its schema in `output_dir`. All that can be refused comes before any cost."""
    packages.require_trackers(options.training.get("report_to"))
    args = TrainingArguments(**options.training)
    refuse(refusals.argument_problems(args, options.privacy))
    world.refuse_independent_copies(args.world_size)
    with world.held_by_first(locked(Path(args.output_dir))):
        _train(options.counting_its_ledger(), args, request, table, validation)


def _train(options: Options, args: TrainingArguments, request: Request, table: Table, validation: Table | None) -> None:
    privacy = options.privacy
    model, tokenizer, block_size = _model(options, args.seed, table)
    folder, resume = Path(args.output_dir), options.resume
    unit = _unit(options, model, block_size)
    records = partial(
        TableRecords, tokenizer=tokenizer, block_size=block_size, unit_column=privacy.privacy_unit_column, unit=unit
    )
    _refuse_long_prompts(
        request, {name: request.labels.get(name, {}).values() for name in request.names}, tokenizer, block_size
    )
    voters = table.voters(privacy.privacy_unit_column)
    replicas = max(1, args.world_size // options.model.pipeline_stages)
    defaults.choose_batch(args, options.training, voters.count, replicas)
    sampling = Sampling(voters.count, args.per_device_train_batch_size * args.gradient_accumulation_steps * replicas)

    schema = _resumed(folder, request) if resume else TableSchema.of_labels(str(request.text_column), None, {})
    charge = schema.charge
    if request.names:
        steps = sampling.planned_steps(args.max_steps, args.num_train_epochs)
        charge = charge or world.from_first(lambda: shares.beside_text(request, privacy, sampling, steps, unit))
        privacy, args.max_steps = shares.after(charge, privacy, sampling, steps)
        if resume:
            privacy = shares.resumed(charge, privacy, sampling, args.max_steps, folder)
        lineage.Marker(model).mark(Ledger([charge]) | lineage.changes_in(model))

    def public_prompt(row: Mapping[str, str]) -> str:
        """Public rows keep all their labels."""
        return schema.prompt(row) or form(row, request.text_column)

    if not request.names:
        schema.summary["left_out"] = column_notes.tell_left_out(table.header, request)
    is_evaluated = args.eval_strategy != "no" or args.eval_on_start
    trainer = _TableTrainer(
        model=model,
        args=args,
        train_dataset=records(table, schema.prompt),
        eval_dataset=records(validation, public_prompt) if validation and is_evaluated else None,
        data_collator=corpus.collate,
        processing_class=tokenizer,
        privacy_args=privacy,
        pipeline_stages=options.model.pipeline_stages,
    )
    earlier = None if resume is True else EarlierModel(trainer, options.model.overwrite_output_dir, resume or None)
    if not resume:
        trainer.privacy_report()  # refuses a total above max_total_epsilon
    if charge and not resume:
        secret = Secret.from_seed(privacy.insecure_seed)
        schema = world.from_first(lambda: counting.count(table, request, voters, charge, secret, folder))
        words = {each.name: [*each.values.values(), *chain(*each.ends())] for each in schema.columns}
        _refuse_long_prompts(request, words, tokenizer, block_size)
        trainer.train_dataset = records(table, schema.prompt)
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

    schema: TableSchema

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


def _unit(options: Options, model: nn.Module, block_size: int) -> str:
    """The name of what is protected. Runs have a total only under one name, so a row keeps an earlier run's."""
    column = options.privacy.privacy_unit_column
    earlier = lineage.carried_by(model) | shares.earlier_runs(options.privacy)
    if options.resume:
        earlier.add(
            charge for run in storage.read_runs(Path(str(options.training["output_dir"]))).values() for charge in run
        )
    as_in_train = describe_record(FORM.kind, block_size, joined=False)
    return as_in_train if column is None and as_in_train in earlier.units else unit_name(None, column)


def _refuse_long_prompts(
    request: Request, words: Mapping[str, Iterable[str]], tokenizer: PreTrainedTokenizerBase, block_size: int
) -> None:
    """`words` are what each column's line of the form may hold, as far as that is known yet."""

    def length(text: str) -> int:
        return len(tokenizer(text, verbose=False)["input_ids"])

    longest = {name: max(each, key=length, default="0") for name, each in words.items()}
    if length(form(longest, request.text_column)) + 1 >= block_size:
        raise ValueError(
            f"The columns' names and values fill all of block_size={block_size} tokens. Raise it, keep fewer columns, "
            "or give shorter meanings with --labels."
        )


def _resumed(folder: Path, request: Request) -> TableSchema:
    """A resumed run keeps its counts, and so pays for them once."""
    stored = TableSchema.read(folder)
    if stored is None or dataclasses.replace(request, labels=request.labels or stored.request.labels) != stored.request:
        raise ValueError(
            f"Cannot resume: {folder} holds no run of synthesize with these columns and labels. Give the first run's "
            "output_dir and keys."
        )
    return stored
