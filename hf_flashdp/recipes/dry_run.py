"""`hf-flashdp train --dry_run`: the plan of a run, from a model on the meta device."""

import glob
import os
from collections.abc import Iterable

from torch import nn
from transformers import PreTrainedModel, TrainingArguments

from ..core import accounting
from ..core.groups import partition
from ..core.ledger import Ledger
from ..core.plan import Plan, Sampling
from ..core.units import Units, unit_name
from ..data import corpus
from ..data.sources import Source
from ..losses.head import STORE_CAP_BYTES
from ..notices import rounded_up, say
from ..parallel import stages
from ..report import attacks
from ..run import advising
from ..run.refusals import model_problems, refuse, warn_of_weak_settings
from ..spending.account import Account
from ..trainer import advice_terms, refusals
from ..trainer.layouts import wants_sharding
from . import auto_settings, label_set, models
from .assembly import sources
from .options import Options
from .tasks import TASKS, refuse_unfit_model


def run(options: Options) -> None:
    data, privacy = options.data, options.counting_its_ledger().privacy
    args = TrainingArguments(**options.without_devices().training)
    refuse(refusals.argument_problems(args, privacy))
    corpus.refuse_mixed_units(Source(), data, data.max_train_samples, privacy.privacy_unit_column)
    count = options.model.pipeline_stages
    processes = int(os.environ.get("WORLD_SIZE", 0)) or options.model.num_processes or count
    if count < 1 or processes % count:
        raise ValueError(f"pipeline_stages={count} needs a multiple of {count} processes, not {processes}.")
    config = models.load_config(options.model)
    task, is_sharded = options.task.task, wants_sharding(args)
    refuse_unfit_model(task, config, options.model.model_name_or_path)
    length = models.block_size_for(data.block_size, config)
    cached = _cached(options, length) if task == "causal_lm" else None
    population, origin = _population(options, cached)
    names = options.task.names() or label_set.known_to(config, options)
    seeks_labels = TASKS[task].has_classes and not names
    if seeks_labels:
        say("a dry run reads no data, so it plans for two classes. Give --labels to plan for yours.")
    chosen = auto_settings.choices(options, config, population, len(names or label_set.ANY_TWO), processes, is_sharded)
    auto_settings.tell(chosen)
    options = auto_settings.applied(options, chosen)
    args, privacy = TrainingArguments(**options.without_devices().training), options.counting_its_ledger().privacy
    config = models.load_config(options.model)
    if TASKS[task].has_classes:
        models.set_labels(options.model, config, list((names or label_set.ANY_TWO).values()))
    model = models.load_model(options.model, config, is_sharded, task)
    refuse(model_problems(model))
    replicas, text = processes // count, config.get_text_config()
    sampling = Sampling(population, args.per_device_train_batch_size * args.gradient_accumulation_steps * replicas)
    account = Account()
    account.inherit(model)
    account.count_earlier_runs(privacy)
    earlier = account.ledger.of_training_data
    # Only prepared data can say what its unit is. Until then it is taken to be that of the earlier runs.
    unit = (earlier.units or [""])[-1] if cached is None else unit_name(cached, privacy.privacy_unit_column)
    steps = sampling.planned_steps(args.max_steps, args.num_train_epochs)
    others = "the earlier runs"
    if seeks_labels:
        others = "finding the labels" + (" and the earlier runs" if earlier else "")
        charge = label_set.charge_for(privacy, sampling, steps, unit)
        privacy, earlier = label_set.left_for_training(charge, privacy, sampling, steps), earlier | [charge]
    plan = Plan.derive(privacy, sampling, unit, steps, earlier)
    sigma, steps = plan.noise_multiplier, len(plan.steps)
    warn_of_weak_settings(privacy, sampling)
    advising.tell_of_prospects(model, plan, steps, **advice_terms.known_from(args))

    lines = [
        f"Model: {type(model).__name__}, {sum(p.numel() for p in model.parameters()):,} parameters, "
        f"{len(partition(model, options.privacy.clipping))} clip groups",
        f"Processes: {processes} ({count} stages × {replicas} replicas{', sharded' if wants_sharding(args) else ''})",
        f"N = {population}, expected batch = {sampling.batch_size}, q = {sampling.rate:.4g}, steps = {steps}",
        f"N is {origin}. Expected passes over the data: {steps * sampling.rate:.3g}",
        _sizes(options, sampling, steps, length),
        f"σ = {sigma:.4g} (noise_multiplier), target ε = {options.privacy.target_epsilon}, "
        f"δ = {sampling.delta(options.privacy.target_delta):.3g}",
        _cost((sigma, sampling.rate, steps), sampling.delta(privacy.target_delta)),
        *([_total(earlier, plan, cached is not None or not unit, others)] if earlier else []),
        f"Host memory: up to {_gibibytes(sum(p.nbytes for p in model.parameters()))} of weights in each process",
        "Estimated memory per rank (modelled, for AdamW and fused attention):",
    ]
    if count == 1:
        shards, layers = replicas if wants_sharding(args) else 1, text.num_hidden_layers
        memory = _state_bytes(model.parameters()) / shards + _pass_bytes(
            model, args, length, layers, has_head=not TASKS[task].has_classes
        )
        lines.append(f"  every rank: all {layers} layers, {memory / 2**30:.1f} GiB")
    for stage in stages.split(model, count) if count > 1 else ():
        in_flight = len(stage.blocks) * (count - stage.index)  # under 1F1B
        memory = _state_bytes(stage.parameters()) + _pass_bytes(model, args, length, in_flight, stage.is_last)
        parts = [
            *(["embeddings"] if stage.index == 0 else []),
            *([f"layers {stage.blocks[0]}–{stage.blocks[-1]}"] if stage.blocks else []),
            *(["head"] if stage.is_last else []),
        ]
        lines.append(f"  stage {stage.index}: {', '.join(parts)}, {memory / 2**30:.1f} GiB")
    if os.environ.get("RANK", "0") == "0":
        print("\n".join(lines))


def _population(options: Options, cached: corpus.Corpus | None) -> tuple[int, str]:
    """N, and where it comes from. The cache comes before a recipe's figure, and a flag before the cache."""
    limit, given = options.data.max_train_samples, options.model.num_records
    if cached is not None and "num_records" not in options.flags:
        privacy = options.privacy
        return Units(
            cached, privacy.privacy_unit_column, privacy.max_records_per_unit
        ).count, "that of the prepared data"
    if limit and (not given or limit < given):
        return limit, "max_train_samples, if the data has so many"
    if not given:
        raise ValueError(
            "A dry run reads no data, so it needs N. Give --num_records, or for causal_lm, first run "
            "`hf-flashdp prepare`."
        )
    return given, "num_records"


def _cached(options: Options, block_size: int) -> corpus.Corpus | None:
    """A plan can be made on a machine that has neither the data nor the tokenizer."""
    data, column = options.data, options.privacy.privacy_unit_column
    files = (os.path.expanduser(name) for name in (data.train_file, data.validation_file) if name)
    if not (data.train_file or data.dataset_name) or not all(
        os.path.exists(name) or glob.glob(name, recursive=True) for name in files
    ):
        return None
    source, _ = sources(data, wants_evaluation=False)
    if not corpus.cache_root(data.cache_dir).is_dir():
        return None
    try:
        tokenizer = models.load_tokenizer(options.model, data.chat_template)
    except ValueError as error:
        say(f"the cache is not consulted. {error}")
        return None
    folder = corpus.folder_for(source, data, tokenizer, block_size, data.max_train_samples, column)
    return corpus.Corpus(folder, column) if folder.is_dir() else None


def _sizes(options: Options, sampling: Sampling, steps: int, block_size: int) -> str:
    """Bounds from public figures. The true number of tokens is raw data."""
    has_units = options.privacy.privacy_unit_column is not None
    each = block_size * ((options.privacy.max_records_per_unit or 1) if has_units else 1)
    tokens = (
        f"Tokens: at most {sampling.population * each:.3g} a pass, {steps * sampling.batch_size * each:.3g} in the run"
    )
    if has_units or options.task.task != "causal_lm":  # a unit's records are not bounded, and other tasks have no cache
        return tokens
    disk = _gibibytes(sampling.population * (4 * block_size + 16))
    return f"{tokens}. Cache: at most {disk}, and twice that while it is prepared"


def _cost(steps: accounting.Steps, delta: float) -> str:
    epsilon, found = accounting.bound([steps], delta).epsilon, attacks.true_positive_rate([steps], 0.01)
    return (
        f"This run alone, without any earlier ones: ε = {rounded_up(epsilon)}. At 1% false positives, no attack finds "
        f"more than {rounded_up(100 * found, 3)}% of the members."
    )


def _total(earlier: Ledger, plan: Plan, is_unit_known: bool, others: str) -> str:
    """`others` says what `earlier` holds."""
    total, why_none = plan.total_at_the_end(earlier)
    if total is None:
        return f"With {others} there is no total: {why_none}."
    condition = "" if is_unit_known else f", if this run too protects '{plan.step.unit}'"
    return f"With {others}: total ε = {rounded_up(total)}{condition}."


def _gibibytes(size: float) -> str:
    return f"{rounded_up(size / 2**30, 3)} GiB"


def _state_bytes(parameters: Iterable[nn.Parameter]) -> int:
    """The weights, and for the trainable ones the fp32 accumulator and Adam's two moments."""
    return sum(p.numel() * (p.itemsize + p.requires_grad * (4 + 2 * p.itemsize)) for p in parameters)


def _pass_bytes(model: PreTrainedModel, args: TrainingArguments, length: int, layers: int, has_head: bool) -> float:
    """Activations, at 17 values per token, hidden unit and layer (Korthikanti et al. 2022), and the head's buffers."""
    config, size = model.config.get_text_config(), 2 if args.bf16 or args.fp16 else 4
    rows = args.per_device_train_batch_size
    checkpointed = getattr(args, "activation_checkpointing", None) or args.gradient_checkpointing
    total = rows * length * config.hidden_size * (4 * layers + 17 * size if checkpointed else 17 * size * layers)
    if has_head:
        total += config.vocab_size * (length * size + config.hidden_size * (size + 4))
        if config.tie_word_embeddings:
            total += min(STORE_CAP_BYTES, rows * config.vocab_size * min(length, config.hidden_size) * size)
    return total
