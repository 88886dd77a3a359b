"""The whole job: a private table in, and a made-up table out with its statement."""

import dataclasses
import importlib
import os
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
from ..recipes.generation import Sampler, load_sampler
from ..recipes.options import built, options_of, read_keys
from ..spending import lineage, reader, writer
from . import column_notes, columns_only, copies, defaults, drawing, output, quality, shares, training
from .options import Request, SynthesisOptions
from .schema import TableSchema
from .table import InMemory, Table, may_have

_BUDGETS = {"target_epsilon", "noise_multiplier", "max_total_epsilon"}
_MODEL_KEYS = ("model_name_or_path", "config_name", "model_type")
_NOT_FOR_TABLES = {
    **dict.fromkeys(("prompt_column", "completion_column", "messages_column"), "Name text_column and columns"),
    **dict.fromkeys(("prompt_separator", "chat_template"), "It turns rows into prompts itself, so unset it"),
    "join_documents": "Each row must stay one record, so unset it",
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
    """Make a synthetic table from a private one, under one ε. It is `hf-flashdp synthesize`, with the same keys.

    Args:
        recipe: a YAML file of keys.
        **keys: they replace the recipe's. `train_file` and `validation_file` may be a DataFrame or a `Dataset`.
            `labels` may map values to their meanings, or columns to their values, and `ranges` columns to pairs.

    Returns:
        An object with the `rows`, their privacy `statement`, their `quality` (None without validation data), and how
        many texts came out `empty` or `cut_off`. Under a launcher, the process group ends with training, and all
        processes but the first get None.

    Example:
        >>> made = synthesize(train_file=visits, columns=["ward", "age"], target_epsilon=1, output_dir="run")
        >>> pandas.DataFrame(made.rows)
    """
    given = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in keys.items()}
    given = {key: value for key, value in given.items() if value is not None}
    return run(*read_keys([] if recipe is None else [os.fspath(recipe)], "synthesize", [SynthesisOptions], given))


def run(values: dict[str, object], flags: frozenset[str]) -> Synthesis | None:
    """With a budget it learns the table first. Without one, it samples from a finished model."""
    for key, why in _NOT_FOR_TABLES.items():
        if values.get(key):
            raise ValueError(f"synthesize does not take {key}. {why}.")
    is_trained_here = bool(_BUDGETS & values.keys())
    wanted, data = built(SynthesisOptions, values), built(DataOptions, values)
    train, validation = _sources(data, is_trained_here)
    _refuse_bad_keys(values, wanted, is_trained_here, train, validation)
    is_first = int(os.environ.get("RANK", world.rank())) == 0
    if is_trained_here:
        assert train is not None
        text_column = _text_column(values, wanted, data, train)
        if text_column or is_first:
            _learn(values, flags, wanted, text_column, train, validation)
        is_first = is_first and world.rank() == 0
    world.leave()
    if not is_first:
        return None

    name = str(values["output_dir" if is_trained_here else "model_name_or_path"])
    schema, sampler = _finished(name, values, wanted, data)
    request = schema.request
    public = _read(validation, data, request, data.max_eval_samples)
    originals = None
    if wanted.count_copies and request.text_column:
        originals = _read(train, data, dataclasses.replace(request, names=[]), data.max_train_samples)
    elif wanted.count_copies:
        say("count_copies compares texts, and this table has none.")
    if not is_trained_here:
        copies.refuse_training_rows(public, originals, bool(values.get("eval_data_is_public")))
    given = {} if is_trained_here else _given(name, schema, wanted, data)
    return _sample(name, sampler, schema, given, wanted, public, originals)


def _text_column(
    values: Mapping[str, object], wanted: SynthesisOptions, data: DataOptions, train: Source
) -> str | None:
    """With `columns`, the default holds only if a model is named, and the table has such a column."""
    if data.text_column or not wanted.columns:
        return data.text_column or "text"
    if any(map(values.get, _MODEL_KEYS)):
        if may_have(train, data, "text", wanted.columns):
            return "text"
        say("text_column is not set, so only the columns are made, and the model is not used.")
    return None


def _learn(
    values: dict[str, object],
    flags: frozenset[str],
    wanted: SynthesisOptions,
    text_column: str | None,
    train: Source,
    validation: Source | None,
) -> None:
    """Leaves a finished model in `output_dir`."""
    options = options_of(defaults.with_defaults(values), flags)
    data, unit_column = options.data, options.privacy.privacy_unit_column
    request = wanted.request(text_column, unit_column)
    corpus.refuse_mixed_units(train, data, data.max_train_samples, unit_column)
    table = Table.read(train, data, request, data.max_train_samples, unit_column)
    if data.max_train_samples:
        say(
            "ε covers adding or removing one of the rows that max_train_samples keeps. Removing one from the data "
            "would let another in, which counts as two."
        )
    public = _read(validation, data, request, data.max_eval_samples)
    copies.refuse_training_rows(public, table, options.privacy.eval_data_is_public)
    if text_column:
        training.train(options, request, table, public)
    else:
        columns_only.fit(options, request, table)


def _sources(data: DataOptions, needs_training_data: bool) -> tuple[Source | None, Source | None]:
    """From Python, `train_file` and `validation_file` may be tables in memory."""
    held = {key: InMemory.of(key, getattr(data, key)) for key in ("train_file", "validation_file")}
    data = dataclasses.replace(data, **{key: None for key in held if held[key]})  # type: ignore[arg-type]
    if data.dataset_name or data.train_file or (needs_training_data and not held["train_file"]):
        train, validation = sources(data, False)
        if held["train_file"]:
            raise ValueError("Name the training data with exactly one of train_file and dataset_name.")
        return train, held["validation_file"] or validation
    return held["train_file"], held["validation_file"] or _validation_source(data)


def _validation_source(data: DataOptions) -> Source | None:
    if data.validation_dataset_name:
        return Source(None, data.validation_dataset_name, data.validation_dataset_config_name, "validation")
    return Source(data.validation_file, split="validation") if data.validation_file else None


def _read(source: Source | None, data: DataOptions, request: Request, limit: int | None) -> Table | None:
    return None if source is None else Table.read(source, data, request, limit)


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
    if wanted.output_file:
        inputs = [path for each in (train, validation) if each and each.is_listed() for path in each.paths()]
        samples_file.refuse_to_replace(path := Path(wanted.output_file), inputs)
        if is_trained_here and Path(str(values["output_dir"])).resolve().is_relative_to(path.resolve()):
            raise ValueError("output_file is output_dir, or a folder above it. Give it a name such as synthetic.csv.")
    if validation:
        importlib.import_module("sklearn")  # to fail before the budget is spent


def _finished(
    name: str, values: Mapping[str, object], wanted: SynthesisOptions, data: DataOptions
) -> tuple[TableSchema, Sampler | None]:
    """One that `train` made has no schema, and is prompted with the labels themselves, if any."""
    writer.recover(Path(name))
    schema = TableSchema.read(Path(name))
    if schema and not schema.request.text_column:
        return schema, None
    sampler = load_sampler(name, wanted, str(values.get("dtype", "float32")), bool(values["use_cpu"]), None, None)
    if schema:
        if schema.charge and schema.charge.id not in lineage.history_of(name, sampler.model).by_id:
            raise ValueError(f"The counts in {name}/synthesis.json are not those of its weights. Restore the file.")
        return schema, sampler
    label_column, meanings = None, {}
    if sampler.framing.kind != "text":
        if wanted.labels is None:
            raise ValueError(f"{name} learnt to answer prompts. If they were labels, name them with --labels.")
        say(f"{name} does not record how common its labels are, so each label gets the same number of rows.")
        label_column = wanted.label_column or sampler.framing.prompt_column or "label"
        meanings = wanted.categories(label_column, ())[label_column]
    schema = TableSchema.of_labels(data.text_column or "text", label_column, meanings)
    return dataclasses.replace(schema, is_form=False), sampler


def _given(name: str, schema: TableSchema, wanted: SynthesisOptions, data: DataOptions) -> dict[str, dict[str, str]]:
    """The values that a finished model's rows are to have, by column. The other keys must be those of its training."""
    learnt, names = schema.request, [column.name for column in schema.columns]
    if not names and (wanted.labels or wanted.label_column):
        raise ValueError(f"{name} learnt no labels. Unset label_column and labels, or train it with a budget.")
    if (
        data.text_column not in (None, learnt.text_column)
        or wanted.label_column not in (None, *names)
        or (wanted.columns and set(wanted.names(learnt.text_column)) != set(learnt.names))
        or wanted.bounds() not in ({}, learnt.ranges)
    ):
        raise ValueError(
            f"{name} learnt other columns or ranges. Unset text_column, label_column, columns and ranges. "
            "To ask for rows with given values, use labels."
        )
    return wanted.categories(wanted.label_column or learnt.label_column, names)


def _sample(
    name: str,
    sampler: Sampler | None,
    schema: TableSchema,
    given: Mapping[str, Mapping[str, str]],
    wanted: SynthesisOptions,
    public: Table | None,
    originals: Table | None,
) -> Synthesis:
    is_prompted = schema.charge is None and bool(schema.columns)
    statement = samples_file.statement_for(name, sampler.model if sampler else None, is_prompted)
    made = Table([""] * wanted.num_samples, schema.draw(wanted.num_samples, given, wanted.seed), [])
    prompts = (schema.prompt(made.row(index)) or "" for index in range(wanted.num_samples))
    samples = drawing.draw(sampler, list(prompts)) if sampler else []
    made.texts[: len(samples)] = [sample.text.strip() for sample in samples]
    empty, cut_off = sum(map(drawing.is_empty, samples)), sum(sample.is_cut_off for sample in samples)
    measured = None if public is None else quality.measure(made, public, schema)
    if public is not None:
        column_notes.tell_of_tails(schema.columns, public)
        statement["statement"] = f"{statement['statement']} The validation rows are taken to be public."
    statement |= {"rows": wanted.num_samples, "empty": empty, "cut_off": cut_off, **schema.summary}
    if given:
        statement["given_values"] = {column: list(labels) for column, labels in given.items()}
    if schema.charge:
        history = lineage.history_of(name, sampler.model) if sampler else reader.history_in(Path(name))
        statement |= shares.parts(schema.charge, history)
    statement["quality"] = None if measured is None else dataclasses.asdict(measured)
    rows = output.write(made, schema, statement, wanted.output_file, public)
    if originals is not None:
        say(
            f"OUTSIDE THE GUARANTEE, do not share: {copies.count(made.texts, originals.texts):,} of the {len(rows):,} "
            f"rows repeat {copies.RUN_WORDS} or more words of a training row. Do not remove or redraw rows because "
            "of it."
        )
    return Synthesis(rows, statement, measured, empty, cut_off)
