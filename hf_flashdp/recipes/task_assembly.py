"""From a recipe to the trainer of a classifier, a tagger or an encoder-decoder."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from transformers import DataCollatorForSeq2Seq, DataCollatorWithPadding, TrainingArguments, set_seed

from ..core.ledger import Charge, Ledger, new_id
from ..core.plan import Sampling
from ..core.randomness import Secret
from ..core.units import Units, unit_name
from ..data import examples
from ..data.examples import Example
from ..data.prompts import SOURCE_TEXT, Framing
from ..data.sources import MissingSplitError, Source
from ..notices import rounded_up, say, say_of_data
from ..parallel import world
from ..report import classes
from ..spending import checkpoints, lineage, storage
from ..trainer import DPTrainer
from ..trainer.layouts import wants_sharding
from . import adapters, assembly, auto_settings, label_set, models, tasks
from .common_values import threshold
from .options import ModelOptions, Options


class TaskAssembly:
    """All that such a trainer is made of. Making one reads the data, and spends nothing."""

    def __init__(self, options: Options) -> None:
        self.options = options
        model, data, task = options.model, options.data, options.task
        self.args, train_source, validation_source = assembly.begin(self.options)
        self._task = tasks.TASKS[task.task]
        self._config = models.load_config(model)
        tasks.refuse_unfit_model(task.task, self._config, model.model_name_or_path)
        self._tokenizer = tokenizer = models.load_tokenizer(model)
        models.fit_vocabulary(model, self._config, tokenizer)
        tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
        if tokenizer.pad_token is None:
            raise ValueError("The tokenizer has no token to pad with. Save it with a pad_token.")
        # RoBERTa has more positions than it can use, which only its tokenizer says.
        block_size = min(models.block_size_for(data.block_size, self._config), tokenizer.model_max_length)
        self._reader = examples.Examples(task.task, data, task.label_column, tokenizer, block_size)

        unit_column = self.options.privacy.privacy_unit_column
        self._train = self._read(train_source, data.max_train_samples, unit_column)
        self._voters = Units(self._train, unit_column, limit=1)  # type: ignore[arg-type]
        self._is_public = self.options.privacy.private_eval_epsilon is None
        self._validation = None
        try:
            if validation_source:
                column = None if self._is_public else unit_column
                self._validation = self._read(validation_source, data.max_eval_samples, column)
        except MissingSplitError:
            if data.validation_dataset_name or data.validation_file:
                raise
        self.options = assembly.finish(self.options, self.args, self._validation is not None)

    def _read(self, source: Source, limit: int | None, unit_column: str | None) -> list[Example]:
        rows, reading = self._reader.read(source, limit, unit_column)
        say(f"{source.name} is read with '{self._reader.columns[1]}' as the answer to '{self._reader.columns[0]}'.")
        say_of_data(source.name, sorted(reading.notices))
        return rows

    def counting_its_ledger(self) -> "TaskAssembly":
        self.options = self.options.counting_its_ledger()
        return self

    def trainer(self) -> DPTrainer:
        """If the labels are not known, this finds them, at a cost. `output_dir` must be locked."""
        if not self._task.has_classes:
            return self._build({}, None)
        names = self.options.task.names() or label_set.known_to(self._config, self.options)
        if self.options.resume:
            return self._build(*self._resumed(names))
        if names:
            if not any(label in names for row in self._train for label in row["labels"]):
                raise ValueError(
                    f"No row has one of the labels {', '.join(names)}. Give them with --labels as they stand in "
                    f"'{self._reader.columns[1]}', each as VALUE or VALUE=NAME."
                )
            return self._build(names, None)
        charge = world.from_first(self._label_charge)
        self._build(
            label_set.ANY_TWO, charge, is_rehearsal=True
        ).privacy_report()  # whatever is refused, is refused for free
        return self._build(self._found_labels(charge), charge)

    def _label_charge(self) -> Charge:
        unit = unit_name(self._train, self._voters.column)
        return label_set.charge_for(self.options.privacy, *self._schedule(), unit)

    def _schedule(self) -> tuple[Sampling, int]:
        """The sampling and the steps, which do not depend on the labels."""
        given = vars(self.args) | self._choices(label_set.ANY_TWO)
        batch = given["per_device_train_batch_size"] * given["gradient_accumulation_steps"] * self.args.world_size
        sampling = Sampling(self._voters.count, batch)
        return sampling, sampling.planned_steps(given["max_steps"], given["num_train_epochs"])

    def _found_labels(self, charge: Charge) -> dict[str, str]:
        folder = Path(self.args.output_dir)

        def release() -> list[str]:
            storage.write_run(folder, Ledger([charge], [charge.id], new_id()))
            secret = Secret.from_seed(self.options.privacy.insecure_seed)
            return label_set.common_labels([row["labels"] for row in self._train], self._voters, charge, secret)

        found = world.from_first(release)
        least = f"about {rounded_up(threshold(charge.noise_multiplier, charge.threshold_delta), 2)} units"
        if len(found) < 2:
            raise ValueError(
                f"Fewer than two labels are common enough to be shown: that takes {least}. Name them with --labels. "
                f"Looking for them is on the ledger in {folder}: name it in earlier_runs."
            )
        say(f"the labels that {least} or more have are {', '.join(found)}. Any other needs --labels to be learnt.")
        return dict(zip(found, found, strict=True))

    def _resumed(self, names: dict[str, str] | None) -> tuple[dict[str, str], Charge | None]:
        """A resumed run keeps its labels, and so pays for them once."""
        resume, folder = self.options.resume or True, Path(self.args.output_dir)
        checkpoint = world.from_first(lambda: checkpoints.find(resume, folder))
        statement = storage.read_statement(checkpoint)
        stored = label_set.known_to(models.load_config(ModelOptions(str(checkpoint))), self.options) or {}
        # The starting model may bring counts of labels too. This run's own is the one that its settings give.
        wanted = self._label_charge()
        charge = next((each for each in statement.ledger if each == dataclasses.replace(wanted, id=each.id)), None)
        is_same = list(names.values()) == list(stored) if names else charge is not None
        if charge and self.options.privacy.target_epsilon:
            sampling, steps = self._schedule()
            sigma = label_set.left_for_training(charge, self.options.privacy, sampling, steps).noise_multiplier
            is_same &= (sigma, sampling.rate) == (statement.figures.noise_multiplier, statement.figures.sampling_rate)
        if not is_same:
            raise ValueError(
                f"Cannot resume: {checkpoint} has other labels, or found them under another budget, batch or length. "
                "Give the first run's keys."
            )
        return names or stored, charge

    def _choices(self, names: Mapping[str, str]) -> dict[str, object]:
        sizes = self._voters.count, len(names), self.args.world_size
        return auto_settings.choices(self.options, self._config, *sizes, wants_sharding(self.args))

    def _build(self, names: Mapping[str, str], charge: Charge | None, is_rehearsal: bool = False) -> DPTrainer:
        """`names` are the labels, and `charge` is what finding them cost."""
        options = auto_settings.applied(self.options, chosen := self._choices(names))
        auto_settings.tell({} if is_rehearsal else chosen)
        args, privacy, tokenizer = TrainingArguments(**options.training), options.privacy, self._tokenizer
        config = models.load_config(options.model)
        models.fit_vocabulary(options.model, config, tokenizer)
        if getattr(config, "pad_token_id", None) is None:
            config.pad_token_id = tokenizer.pad_token_id
        if names:
            models.set_labels(options.model, config, list(names.values()))
        set_seed(args.seed)
        model = models.load_model(options.model, config, wants_sharding(args), options.task.task)
        for where, rows in (("The training data", self._train), ("The validation data", self._validation or ())):
            fields = ["input_ids"] if names else ["input_ids", "labels"]
            largest = max((max(row[key]) for row in rows for key in fields), default=0)
            models.refuse_unknown_tokens(model, largest, where)
        if charge:
            privacy = label_set.left_for_training(charge, privacy, *self._schedule())
            lineage.Marker(model).mark(Ledger([charge]) | lineage.changes_in(model))
        if not names:
            Framing(SOURCE_TEXT, False, options.data.prompt_separator or "", options.data.prompt_column).store_in(
                tokenizer
            )
        adapters.note_base(model, tokenizer)

        is_by_text = options.task.task == "classification"
        train, validation = self._train, self._validation
        if names and validation and self._is_public and not is_rehearsal:
            _tell_of_absent_labels(names, validation)
        if names:
            train = examples.numbered(train, names, not is_by_text)
            validation = validation and examples.numbered(validation, names, not is_by_text)
        if validation and self._is_public and not is_rehearsal:
            validation = _with_labels(validation)
        is_scored = bool(names) and self._is_public
        return DPTrainer(
            model=model,
            args=args,
            train_dataset=train,
            eval_dataset=validation,
            data_collator=(DataCollatorWithPadding if is_by_text else DataCollatorForSeq2Seq)(tokenizer),
            processing_class=tokenizer,
            compute_metrics=partial(classes.public_figures, list(names.values())) if is_scored else None,
            preprocess_logits_for_metrics=classes.guesses if is_scored else None,
            privacy_args=privacy,
        )


def _tell_of_absent_labels(names: Mapping[str, str], public: list[Example]) -> None:
    """A misspelt label would spend the budget without learning its class. The training rows may not be asked."""
    present = {label for row in public for label in row["labels"]} - {""}
    absent = [name for name in names if name not in present]
    if absent and present - set(names):
        say(f"no validation row has the label {', '.join(map(repr, absent))}, and some have others. Check --labels.")


def _with_labels(public: list[Example]) -> list[Example]:
    """The others have no loss, and a batch of them would make the mean NaN."""
    kept = list(filter(examples.has_label, public))
    if len(kept) < len(public):
        say(f"{len(public) - len(kept):,} of {len(public):,} validation rows lack a text or a known answer: left out.")
    return kept or public
