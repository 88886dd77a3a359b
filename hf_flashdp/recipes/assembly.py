"""From a recipe's options to its data, model and trainer."""

import dataclasses
from pathlib import Path

from torch import nn
from transformers import PreTrainedConfig, PreTrainedTokenizerBase, TrainingArguments, set_seed

from ..core.units import Indexed, Units
from ..data import corpus, known_prompts
from ..data.options import DataOptions
from ..data.prompts import Framing
from ..data.rows import Reading
from ..data.sources import MissingSplitError, Source
from ..data.templates import Endings
from ..notices import say, say_of_data
from ..parallel import world
from ..run.refusals import refuse
from ..trainer import DPTrainer, layouts, refusals
from . import adapters, auto_settings, models, packages, tasks
from .options import Options


@dataclasses.dataclass(frozen=True)
class Assembly:
    """All that a recipe's trainer is made of, but for the weights."""

    options: Options
    args: TrainingArguments
    config: PreTrainedConfig
    tokenizer: PreTrainedTokenizerBase
    block_size: int
    train: corpus.Corpus
    validation: corpus.Corpus | None

    def counting_its_ledger(self) -> "Assembly":
        return dataclasses.replace(self, options=self.options.counting_its_ledger())

    def load_model(self, is_sharded: bool = False) -> nn.Module:
        set_seed(self.args.seed)
        model, form = models.load_model(self.options.model, self.config, is_sharded), self.train.form
        models.refuse_unknown_tokens(model, self.train.largest_token, "The training data")
        if self.validation is not None:
            models.refuse_unknown_tokens(model, self.validation.largest_token, "The validation data")
        if form.is_chat:
            models.stop_at(model, Endings(self.tokenizer, Reading(self.options.data, ())).stop_ids)
        earlier, data = Framing.stored_in(self.tokenizer) or Framing(), self.options.data
        traces = [*earlier.traces, known_prompts.leave_trace(self.train, data.cache_dir)]
        framing = Framing(
            form.kind, form.is_chat, form.separator, data.prompt_column, is_tokenized_whole=True, traces=traces
        )
        framing.store_in(self.tokenizer)
        adapters.note_base(model, self.tokenizer)
        return model

    def trainer(self, train: Indexed | None = None) -> DPTrainer:
        """`train` takes the place of the recipe's own records."""
        return DPTrainer(
            model=self.load_model(layouts.wants_sharding(self.args)),
            args=self.args,
            train_dataset=self.train if train is None else train,
            eval_dataset=self.validation,
            data_collator=corpus.collate,
            processing_class=self.tokenizer,
            privacy_args=self.options.privacy,
            pipeline_stages=self.options.model.pipeline_stages,
        )


def begin(options: Options) -> tuple[TrainingArguments, Source, Source | None]:
    """The arguments as they were given, and the training and validation data. Unsafe settings are refused."""
    if not options.training.get("output_dir"):
        raise ValueError("output_dir is not set. Say where the results should go, with --output_dir.")
    packages.require_trackers(options.training.get("report_to"))
    args = TrainingArguments(**options.training)
    train, validation = sources(options.data, _wants_evaluation(args))
    refuse(refusals.argument_problems(args, options.privacy))
    world.refuse_independent_copies(args.world_size)
    return args, train, validation


def _wants_evaluation(args: TrainingArguments) -> bool:
    return args.do_eval or args.eval_on_start or args.eval_strategy != "no"


def finish(options: Options, args: TrainingArguments, has_validation: bool) -> Options:
    """The options once the data has been read."""
    if options.data.max_train_samples:
        say(
            "ε covers adding or removing one of the records that max_train_samples keeps. Removing one from the data "
            "would let another in, which counts as two."
        )
    if has_validation or not _wants_evaluation(args):
        return options
    if args.load_best_model_at_end:
        raise ValueError("load_best_model_at_end needs evaluation data. Give a public validation_file.")
    say("there is no validation data, so there will be no evaluation.")
    return options._replace(training=options.training | {"eval_strategy": "no", "eval_on_start": False})


def assemble(options: Options) -> Assembly:
    """For a causal language model. `task_assembly.py` has the other tasks."""
    if options.task.task != "causal_lm":
        raise ValueError(f"This command is for causal language models. With task={options.task.task}, use train.")
    data = options.data
    args, train_source, validation_source = begin(options)
    config = models.load_config(options.model)
    tasks.refuse_unfit_model("causal_lm", config, options.model.model_name_or_path)
    tokenizer = models.load_tokenizer(options.model, data.chat_template)
    models.fit_vocabulary(options.model, config, tokenizer)
    block_size = models.block_size_for(data.block_size, config)
    unit_column = options.privacy.privacy_unit_column
    train = corpus.prepare(train_source, data, tokenizer, block_size, data.max_train_samples, unit_column)
    _tell_of(train_source, train)
    is_private = getattr(options.privacy, "private_eval_epsilon", None) is not None
    validation = _validation(validation_source, data, tokenizer, block_size, unit_column if is_private else None)
    if validation is not None and is_private and validation.form.unit != train.form.unit:
        raise ValueError(
            f"privacy_unit_column means a {train.form.unit} in the training data, but a {validation.form.unit} in the "
            "validation data. Private evaluation protects training's unit: store both in the same way."
        )
    options = finish(options, args, validation is not None)
    if options.task.is_automatic:
        population = Units(train, unit_column, limit=1).count
        chosen = auto_settings.choices(options, config, population, 0, args.world_size, layouts.wants_sharding(args))
        auto_settings.tell(chosen)
        options = auto_settings.applied(options, chosen)
        config = models.load_config(options.model)
        models.fit_vocabulary(options.model, config, tokenizer)
    args = TrainingArguments(**options.training)
    return Assembly(options, args, config, tokenizer, block_size, train, validation)


def sources(data: DataOptions, wants_evaluation: bool) -> tuple[Source, Source | None]:
    """To name validation data is to ask for evaluation. That a dataset has such a split is not."""
    if (data.train_file is None) == (data.dataset_name is None):
        raise ValueError("Name the training data with exactly one of train_file and dataset_name.")
    train = Source(data.train_file, data.dataset_name, data.dataset_config_name)
    if data.validation_file:
        validation = Source(data.validation_file, split="validation")
        if train.is_listed() and _identities(train.paths()) & _identities(validation.paths()):
            raise ValueError(
                "validation_file is the training file, or one of them, so its loss would give training data away. "
                "Use held-out data, and keep it out of the training folder."
            )
        return train, validation
    if data.validation_dataset_name:
        return train, Source(None, data.validation_dataset_name, data.validation_dataset_config_name, "validation")
    return train, dataclasses.replace(train, split="validation") if data.dataset_name and wants_evaluation else None


def _identities(paths: list[Path]) -> set[tuple[int, int]]:
    return {(stat.st_dev, stat.st_ino) for stat in (path.stat() for path in paths if path.exists())}


def _validation(
    source: Source | None,
    data: DataOptions,
    tokenizer: PreTrainedTokenizerBase,
    block_size: int,
    unit_column: str | None,
) -> corpus.Corpus | None:
    if source is None:
        return None
    try:
        validation = corpus.prepare(source, data, tokenizer, block_size, data.max_eval_samples, unit_column)
    except MissingSplitError:
        if data.validation_dataset_name or data.validation_file:
            raise
        return None
    _tell_of(source, validation)
    return validation


def _tell_of(source: Source, prepared: corpus.Corpus) -> None:
    say(f"{source.name} is read as {prepared.understood()}")
    say_of_data(source.name, prepared.notices)
