"""From a recipe's options to its data, model and trainer."""

import contextlib
import dataclasses
from typing import Any

from transformers import TrainingArguments, set_seed

from ..data import corpus
from ..data.documents import MissingSplitError, Source
from ..data.options import DataOptions
from ..data.tables import existing_file
from ..notices import say
from ..parallel import world
from ..trainer import DPTrainer, refusals
from . import models
from .options import Options


def build_trainer(options: Options) -> DPTrainer:
    data = options.data
    train_source, validation_source = _sources(data)
    if not options.training.get("output_dir"):
        raise ValueError("output_dir is not set. Say where the model should go, with --output_dir.")
    args = TrainingArguments(**options.training)
    is_named = data.validation_file or data.validation_dataset_name
    if not (is_named or args.do_eval or args.eval_on_start or args.eval_strategy != "no"):
        validation_source = None
    refusals.refuse(refusals.argument_problems(args, options.privacy))
    world.refuse_independent_copies(args.world_size)

    config, tokenizer = models.load_config(options.model), models.load_tokenizer(options.model)
    if len(tokenizer) > (vocabulary := config.get_text_config().vocab_size):
        if options.model.model_name_or_path:
            raise ValueError(f"The tokenizer has {len(tokenizer)} tokens, the model only {vocabulary}. Use its own.")
        config.get_text_config().vocab_size = len(tokenizer)
    block_size = models.block_size_for(data.block_size, config)
    data = dataclasses.replace(data, overwrite_cache=data.overwrite_cache and args.local_process_index == 0)
    with args.main_process_first() if options.data.overwrite_cache else contextlib.nullcontext():
        unit_column = options.privacy.privacy_unit_column
        train = corpus.prepare(train_source, data, tokenizer, block_size, data.max_train_samples, unit_column)
        validation = _validation(validation_source, data, tokenizer, block_size)
    if "1252" in train.facts.get("encoding", "") and not data.encoding:
        say(f"{data.train_file} is not UTF-8, and is read as Windows-1252. If that is wrong, set --encoding.")
    if validation is None and (args.eval_strategy != "no" or args.eval_on_start):
        if args.load_best_model_at_end:
            raise ValueError("load_best_model_at_end needs evaluation data. Give a public validation_file.")
        say("there is no validation data, so there will be no evaluation.")
        args.eval_strategy, args.eval_on_start = type(args.eval_strategy)("no"), False

    set_seed(args.seed)
    return DPTrainer(
        model=models.load_model(options.model, config),
        args=args,
        train_dataset=train,
        eval_dataset=validation,
        data_collator=corpus.collate,
        processing_class=tokenizer,
        privacy_args=options.privacy,
        pipeline_stages=options.model.pipeline_stages,
    )


def _sources(data: DataOptions) -> tuple[Source, Source | None]:
    if (data.train_file is None) == (data.dataset_name is None):
        raise ValueError("Name the training data with exactly one of train_file and dataset_name.")
    files = [existing_file(name) for name in (data.train_file, data.validation_file) if name]
    if len(files) == 2 and files[0].samefile(files[1]):
        raise ValueError("validation_file is the training file, and evaluation is not private. Use public data.")
    train, validation = Source(data.train_file, data.dataset_name, data.dataset_config_name), None
    if data.validation_file:
        validation = Source(data.validation_file)
    elif data.validation_dataset_name:
        validation = Source(None, data.validation_dataset_name, data.validation_dataset_config_name, "validation")
    elif data.dataset_name:
        validation = dataclasses.replace(train, split="validation")
    return train, validation


def _validation(source: Source | None, data: DataOptions, tokenizer: Any, block_size: int) -> corpus.Corpus | None:
    try:
        return corpus.prepare(source, data, tokenizer, block_size, data.max_eval_samples, None) if source else None
    except MissingSplitError:
        if data.validation_dataset_name:
            raise
        return None
