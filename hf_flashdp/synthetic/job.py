"""The whole job: a private table in, and a made-up table out with its statement."""

import dataclasses
import importlib
import os
import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ..data import corpus
from ..data.options import DataOptions
from ..data.sources import Source
from ..notices import say
from ..parallel import world
from ..recipes import samples_file
from ..recipes.assembly import sources
from ..recipes.options import built, options_of, read_keys
from ..recipes.sampling import Sampler, load_sampler
from ..spending import lineage
from ..trainer.overlap import FEW_SHARED, Overlap, Shared
from . import copies, defaults, drawing, quality, training
from .options import SynthesisOptions
from .schema import Schema
from .table import Table

_BUDGETS = {"target_epsilon", "noise_multiplier", "max_total_epsilon"}
_NOT_FOR_TABLES = {
    **dict.fromkeys(("prompt_column", "completion_column", "messages_column"), "Name text_column and label_column"),
    **dict.fromkeys(("prompt_separator", "chat_template"), "It frames the rows itself"),
    "join_documents": "A row is one record",
    "private_eval_epsilon": "It compares the result with the validation rows without noise, so they must be public",
    "dry_run": "Plan with `hf-flashdp budget`",
    "push_to_hub": "Push the folder that `hf-flashdp export` writes",
}


@dataclass(frozen=True)
class Synthesis:
    """A made-up table, and the statement of what protects it. All of it can be shared."""

    rows: list[dict[str, object]] = field(repr=False)
    statement: dict[str, object]
    quality: quality.Quality | None  # None without validation data
    empty: int  # rows that were still so at the last attempt
    cut_off: int


def synthesize(recipe: str | os.PathLike[str] | None = None, **keys: object) -> Synthesis | None:
    """What `hf-flashdp synthesize` does, with the same keys. `labels` may be a mapping to their meanings.

    Under a launcher, the process group ends with training, and all processes but the first get None.
    """
    given = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in keys.items()}
    given = {key: value for key, value in given.items() if value is not None}
    return run(*read_keys([] if recipe is None else [os.fspath(recipe)], "synthesize", [SynthesisOptions], given))


def run(values: dict[str, object], flags: frozenset[str]) -> Synthesis | None:
    """With a budget it trains first. Without one, it samples from a finished model."""
    for key, why in _NOT_FOR_TABLES.items():
        if values.get(key):
            raise ValueError(f"synthesize does not take {key}. {why}.")
    wanted, data = built(SynthesisOptions, values), built(DataOptions, values)
    is_trained_here, has_data = bool(_BUDGETS & values.keys()), bool(data.train_file or data.dataset_name)
    train, validation = sources(data, False) if has_data or is_trained_here else (None, _validation_source(data))
    _refuse_bad_keys(values, wanted, is_trained_here, train, validation)
    if is_trained_here:
        assert train is not None
        options = options_of(defaults.with_defaults(values), flags)
        unit_column, name = options.privacy.privacy_unit_column, str(values["output_dir"])
        corpus.refuse_mixed_units(train, data, data.max_train_samples, unit_column)
        table = Table.read(train, data, wanted.label_column, unit_column, data.max_train_samples)
        if data.max_train_samples:
            say(
                "ε covers adding or removing one of the rows that max_train_samples keeps. Removing one from the data "
                "would let another in, which counts as two."
            )
        public = _read(validation, data, wanted.label_column, data.max_eval_samples)
        _refuse_training_rows(public, table, values)
        training.train(options, wanted, table, public)
    else:
        name = str(values["model_name_or_path"])
    is_first = int(os.environ.get("RANK", world.rank())) == 0
    world.leave()
    if not is_first:
        return None

    sampler = load_sampler(name, wanted, str(values.get("dtype", "float32")), bool(values["use_cpu"]), None, None)
    schema = _schema(name, sampler, wanted, data)
    data = dataclasses.replace(data, text_column=schema.text_column)
    public = _read(validation, data, schema.label_column, data.max_eval_samples)
    originals = _read(train if wanted.count_copies else None, data, None, data.max_train_samples)
    if not is_trained_here:
        _refuse_training_rows(public, originals, values)
    return _sample(name, sampler, schema, wanted, public, originals)


def _refuse_training_rows(public: Table | None, private: Table | None, values: Mapping[str, object]) -> None:
    if public is None or private is None or values.get("eval_data_is_public"):
        return
    if (shared := Overlap().between(public.texts, private.texts, None)) == Shared.MANY:
        raise ValueError(
            "The validation data shares over a tenth of its rows with the training data, and the statement gives "
            "figures of it without noise. Give other, public data, or none; or, if the shared rows are public, set "
            "eval_data_is_public."
        )
    if shared:
        say(FEW_SHARED)


def _validation_source(data: DataOptions) -> Source | None:
    if data.validation_dataset_name:
        return Source(None, data.validation_dataset_name, data.validation_dataset_config_name, "validation")
    return Source(data.validation_file, split="validation") if data.validation_file else None


def _read(source: Source | None, data: DataOptions, label_column: str | None, limit: int | None) -> Table | None:
    return None if source is None else Table.read(source, data, label_column, None, limit)


def _refuse_bad_keys(
    values: Mapping[str, object],
    wanted: SynthesisOptions,
    is_trained_here: bool,
    train: Source | None,
    validation: Source | None,
) -> None:
    if is_trained_here and not values.get("output_dir"):
        raise ValueError("output_dir is not set. Say where the model should go, with --output_dir.")
    if not is_trained_here and (not values.get("model_name_or_path") or (train and not wanted.count_copies)):
        raise ValueError(
            "No budget is set. To train, give one, such as --target_epsilon 4. To sample from a finished model, name "
            "it with --model_name_or_path, and no training data."
        )
    if wanted.count_copies and not train:
        raise ValueError("count_copies compares with the training rows. Name them with --train_file.")
    if wanted.meanings() and is_trained_here and not wanted.label_column:
        raise ValueError("labels is set, but label_column is not. Name the column that holds them.")
    if wanted.label_column and wanted.label_column in (
        values.get("text_column", "text"),
        values.get("privacy_unit_column"),
    ):
        raise ValueError("label_column is also the text's or the privacy unit's column. Name another.")
    if wanted.output_file:
        inputs = [path for each in (train, validation) if each and each.is_listed() for path in each.paths()]
        samples_file.refuse_to_replace(Path(wanted.output_file), inputs)
    if validation:
        importlib.import_module("sklearn")  # to fail before the budget is spent


def _schema(name: str, sampler: Sampler, wanted: SynthesisOptions, data: DataOptions) -> Schema:
    """The model's own. One that `train` made has none, and is prompted with the labels themselves, if any."""
    meanings = wanted.meanings()
    if schema := Schema.read(Path(name)):
        if schema.charge and schema.charge.id not in lineage.history_of(name, sampler.model).by_id:
            raise ValueError(f"The counts of labels in {name} are not those of its weights. Restore the folder.")
        asked = Schema.framed(data.text_column or schema.text_column, schema.label_column, meanings or {})
        same_columns = asked.text_column == schema.text_column and wanted.label_column in (None, schema.label_column)
        if not same_columns or (meanings and asked.prompts != schema.prompts):
            raise ValueError(f"{name} learnt other columns or labels. Unset text_column, label_column and labels.")
        return schema
    is_prompted, text_column = sampler.framing.kind != "text", data.text_column or "text"
    if is_prompted and meanings:
        say(f"{name} has no counts of labels, so each gets as many rows.")
        label_column = wanted.label_column or sampler.framing.prompt_column or "label"
        return Schema(text_column, label_column, meanings, dict.fromkeys(meanings, 1))
    if is_prompted:
        raise ValueError(f"{name} learnt to answer prompts. If they were labels, name them with --labels.")
    if meanings or wanted.label_column:
        raise ValueError(f"{name} learnt no labels. Unset label_column and labels, or train it with a budget.")
    return Schema(text_column, None, {"": ""}, {"": 1})


def _sample(
    name: str, sampler: Sampler, schema: Schema, wanted: SynthesisOptions, public: Table | None, originals: Table | None
) -> Synthesis:
    statement = samples_file.statement_for(
        name, sampler.model, are_prompts_given=schema.charge is None and bool(schema.label_column)
    )
    labels = schema.apportioned(wanted.num_samples)
    random.Random(wanted.seed).shuffle(labels)
    samples = drawing.draw(sampler, [schema.prompts[label] for label in labels])
    texts = [sample.text.strip() for sample in samples]
    empty, cut_off = sum(map(drawing.is_empty, samples)), sum(sample.is_cut_off for sample in samples)
    measured = None if public is None else quality.measure(texts, labels, public, schema.prompts)
    if public is not None:
        statement["statement"] = f"{statement['statement']} The validation rows are taken to be public."
    statement |= {"rows": len(texts), "empty": empty, "cut_off": cut_off}
    statement["quality"] = None if measured is None else dataclasses.asdict(measured)
    rows = schema.rows(texts, labels)
    if wanted.output_file:
        samples_file.write(Path(wanted.output_file), rows, statement)
    if originals is not None:
        say(
            f"OUTSIDE THE GUARANTEE, do not share: {copies.count(texts, originals.texts):,} of the {len(texts):,} rows "
            f"repeat {copies.RUN_WORDS} or more words of a training row. Do not remove or redraw rows because of it."
        )
    return Synthesis(rows, statement, measured, empty, cut_off)
