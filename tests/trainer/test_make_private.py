"""Other trainers, made private or refused."""

import copy
import inspect

import datasets
import pytest
import torch
import trl
from torch.nn import functional
from transformers import AutoModelForSequenceClassification, Trainer

import hf_flashdp
from hf_flashdp import DPTrainer, PrivacyArguments, make_private
from tests.helpers import (
    Gradients,
    assert_same,
    clipped_sum,
    make_trainer,
    own_loss,
    records,
    reference,
    tiny,
    tiny_tokenizer,
)

pytestmark = pytest.mark.filterwarnings("ignore:noise_multiplier=0")


class Weighted(Trainer):
    def __init__(self, *args, weight=3.0, **kwargs):
        super().__init__(*args, **kwargs)
        self.weight = weight

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        return self.weight * model(**inputs).loss


class Reversing(Trainer):
    def _prepare_inputs(self, inputs):
        return super()._prepare_inputs({**inputs, "input_ids": inputs["input_ids"].flip(1)})


@pytest.mark.parametrize(
    "cls", [make_private(Weighted), type("Both", (DPTrainer, Weighted), {})], ids=["made", "mixed"]
)
def test_a_subclasses_loss_is_used_whichever_way_the_bases_are_listed(tmp_path, cls):
    actual = clipped_sum(tmp_path, tiny(), records(), {"per_sample_max_grad_norm": 100.0}, cls=cls, weight=2.0)
    assert_same(actual, reference(tiny(), records(), 100.0, loss=lambda *args: 2 * own_loss(*args)))


def test_a_subclass_that_prepares_its_inputs_is_followed(tmp_path):
    reversed_records = [{**record, "input_ids": record["input_ids"][::-1]} for record in records()]
    actual = clipped_sum(tmp_path, tiny(), records(), cls=make_private(Reversing))
    assert_same(actual, reference(tiny(), reversed_records, 1.0))


def test_a_second_base_whose_step_would_be_skipped_is_refused_and_make_private_runs_it(tmp_path):
    steps = []

    class Counting(Trainer):
        def training_step(self, *args):
            steps.append(1)
            return super().training_step(*args)

    with pytest.raises(ValueError, match=r"Use make_private\(Counting\)"):
        make_trainer(tmp_path, cls=type("Both", (DPTrainer, Counting), {}))
    make_trainer(tmp_path, cls=make_private(Counting)).train()
    assert steps == [1]


@pytest.mark.parametrize(
    ("cls", "reason"),
    [
        (lambda: trl.KTOTrainer, "another record's answer"),
        (lambda: type("Mine", (trl.KTOTrainer,), {}), "another record's answer"),
        (lambda: trl.GRPOTrainer, "generates answers"),
        (lambda: trl.RLOOTrainer, "generates answers"),
        (lambda: type("NewTrainer", (Trainer,), {"__module__": "trl.trainer.new"}), "does not know"),
        (lambda: type("Mine", (Trainer,), {"_get_train_sampler": lambda *_: None}), "Poisson.*with PrivateRun"),
        (lambda: type("Mine", (Trainer,), {"_inner_training_loop": lambda *_: None}), "use PrivateRun"),
        (lambda: type("Mine", (Trainer,), {"training_step": lambda *_: None}), "into compute_loss"),
        (lambda: dict, "subclass of transformers.Trainer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_class_that_we_cannot_follow_is_refused_with_its_reason(cls, reason):
    with pytest.raises(ValueError, match=reason):
        make_private(cls())


@pytest.mark.parametrize("name", ["DPTrainer", "DPSFTTrainer", "DPDPOTrainer", "DPSeq2SeqTrainer"])
def test_help_shows_privacy_args_beside_the_classes_own_arguments(name):
    assert {"model", "args", "privacy_args"} <= inspect.signature(getattr(hf_flashdp, name)).parameters.keys()
    assert {"weight", "privacy_args"} <= inspect.signature(make_private(Weighted)).parameters.keys()


def test_the_reward_trainer_matches_one_pair_at_a_time_and_logs_no_rewards(tmp_path):
    rows = [{"prompt": f"{n}:", "chosen": "ab" * (n + 1), "rejected": "xyz" * (4 - n)} for n in range(4)]
    tokenizer, seen = tiny_tokenizer(), Gradients()
    model = tiny("llama", AutoModelForSequenceClassification, num_labels=1)

    def preference(model, row):
        ids = ([*tokenizer(row["prompt"] + row[key])["input_ids"], 2] for key in ("chosen", "rejected"))
        chosen, rejected = (model(torch.tensor([each])).logits[0, 0] for each in ids)
        return -functional.logsigmoid(chosen - rejected)

    settings = {"max_steps": 1, "per_device_train_batch_size": 4, "max_grad_norm": 0, "bf16": False, "logging_steps": 1}
    trainer = make_private(trl.RewardTrainer)(
        copy.deepcopy(model),
        trl.RewardConfig(str(tmp_path), report_to="none", use_cpu=True, **settings),
        train_dataset=datasets.Dataset.from_list(rows),
        processing_class=tokenizer,
        callbacks=[seen],
        privacy_args=PrivacyArguments(noise_multiplier=0.0),
    )
    trainer.train()
    assert_same({key: 4 * value for key, value in seen.steps[0].items()}, reference(model, rows, 1.0, loss=preference))
    assert set(trainer.state.log_history[0]) == {"epoch", "epsilon", "grad_norm", "learning_rate", "step"}


@pytest.mark.parametrize(
    "second_pass",
    [
        lambda trainer, model, inputs: DPTrainer.training_step(trainer, model, inputs),
        lambda trainer, model, inputs: trainer.compute_loss(model, inputs),
        lambda trainer, model, inputs: model(**trainer._prepare_inputs(inputs)),
    ],
)
def test_a_second_pass_in_training_step_is_refused(tmp_path, second_pass):
    class Adversarial(Trainer):
        def training_step(self, model, inputs, *args):
            return super().training_step(model, inputs, *args) + second_pass(self, model, inputs)

    with pytest.raises(ValueError, match="make both in compute_loss"):
        make_trainer(tmp_path, cls=make_private(Adversarial)).train()
