"""Tiny models, made-up records, and the independent answer: plain autograd, one record at a time."""

import copy
import os
import signal
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
import transformers
from transformers import AutoConfig, AutoModelForCausalLM, TrainerCallback, TrainingArguments

from hf_flashdp import DPTrainer, PrivacyArguments

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("HF_FLASHDP_TEST_DATA", ROOT / "data"))
VOCABULARY = 67
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="HF_FLASHDP_TEST_DATA names no folder of real data")
IS_SIMULATED = "standin" in sys.modules
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

_SMALL = {"vocab_size": VOCABULARY, "hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
_SMALL |= {"max_position_embeddings": 64, "bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
_LLAMA = {"intermediate_size": 24, "num_key_value_heads": 1, "head_dim": 8}
_EXTRA = {
    "gpt2": {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0},
    "opt": {"ffn_dim": 24, "word_embed_proj_dim": 16, "dropout": 0.0},
    "gpt_neox": {"intermediate_size": 24},
    "bloom": {},
    "falcon": {},
    "gptj": {"rotary_dim": 4},
    "bert": {"intermediate_size": 24, "hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0},
}
_EXTRA["roberta"] = _EXTRA["bert"]


def tiny(kind="gpt2", auto=AutoModelForCausalLM, **overrides):
    torch.manual_seed(0)
    model = auto.from_config(AutoConfig.for_model(kind, **(_SMALL | _EXTRA.get(kind, _LLAMA) | overrides)))
    return shaken(model)


def shaken(model):
    """No bias stays zero and no norm weight stays one, so that no gradient is trivially right."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return model


def records(lengths=(9, 4, 12, 7), seed=0):
    generator = torch.Generator().manual_seed(seed)
    rows = [torch.randint(3, VOCABULARY, (length,), generator=generator).tolist() for length in lengths]
    return [{"input_ids": row, "labels": [-100] * (index % 3) + row[index % 3 :]} for index, row in enumerate(rows)]


def own_loss(model, record):
    inputs = {key: torch.tensor([value], device=model.device) for key, value in record.items() if key != "user"}
    loss = model(**inputs).loss
    labels = inputs["labels"]
    return loss if labels.shape != inputs["input_ids"].shape or (labels[:, 1:] != -100).any() else None


def layer_groups(model):
    """One group per module; modules that share a parameter share a group."""
    names, groups = {parameter: name for name, parameter in model.named_parameters()}, []
    for module in model.modules():
        group = {names[parameter] for parameter in module.parameters(recurse=False) if parameter.requires_grad}
        if group:
            groups = [g for g in groups if not g & group] + [group.union(*(g for g in groups if g & group))]
    return groups


def reference(model, units, max_norm, flat=False, automatic=False, loss=own_loss, bounds=None):
    """The sum of clipped gradients. A unit is a record or a list of records."""
    model = copy.deepcopy(model)
    parameters = {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}
    groups = [set(parameters)] if flat else layer_groups(model)
    bounds = bounds or [(group, max_norm / len(groups) ** 0.5) for group in groups]
    total = {name: torch.zeros_like(parameter, dtype=torch.float64) for name, parameter in parameters.items()}
    for unit in units:
        unit = unit if isinstance(unit, list) else [unit]
        losses = [value for value in (loss(model, record) for record in unit) if value is not None]
        if not losses:
            continue
        values = torch.autograd.grad(sum(losses) / len(unit), list(parameters.values()), materialize_grads=True)
        gradient = {name: value.double() for name, value in zip(parameters, values, strict=True)}
        for group, bound in bounds:
            norm = sum(gradient[name].square().sum() for name in group).sqrt()
            if norm.isfinite():
                for name in group:
                    total[name] += gradient[name] * (bound / (norm + 0.01) if automatic else min(1, bound / norm))
    return {name: value.cpu() for name, value in total.items()}


class Gradients(TrainerCallback):
    """What the optimizer is about to see, step by step."""

    def __init__(self):
        self.steps = []

    def on_pre_optimizer_step(self, args, state, control, model, **kwargs):
        held = {name: p.grad for name, p in model.named_parameters() if p.grad is not None}
        self.steps.append({name: gradient.double().cpu() for name, gradient in held.items()})


def training_arguments(folder, **overrides):
    defaults = {"max_steps": 1, "per_device_train_batch_size": 2, "gradient_accumulation_steps": 2, "max_grad_norm": 0}
    defaults |= {"optim": "sgd", "learning_rate": 0.1, "lr_scheduler_type": "constant", "save_strategy": "no"}
    defaults |= {"report_to": "none", "disable_tqdm": True, "use_cpu": not torch.cuda.is_available()}
    return TrainingArguments(str(folder), **(defaults | overrides))


def make_trainer(folder, model=None, data=None, privacy=None, args=None, cls=DPTrainer, **kwargs):
    """With the defaults, σ = 0 and q = 1. `trainer.seen` holds each step's gradient."""
    seen = Gradients()
    kwargs.setdefault("data_collator", transformers.default_data_collator)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "noise_multiplier=0|insecure_seed is|log_raw_train_metrics is")
        trainer = cls(
            model=tiny() if model is None else model,
            args=training_arguments(folder, **(args or {})),
            train_dataset=records() if data is None else data,
            privacy_args=PrivacyArguments(**({"noise_multiplier": 0.0} | (privacy or {}))),
            callbacks=[seen, *kwargs.pop("callbacks", [])],
            **kwargs,
        )
    trainer.seen = seen.steps
    return trainer


def clipped_sum(folder, model, data, privacy=None, args=None, **kwargs):
    """DPTrainer's sum of clipped gradients over all of `data`."""
    trainer = make_trainer(folder, copy.deepcopy(model), data, privacy, args, **kwargs)
    trainer.train()
    report = trainer.privacy_report()
    assert report.sampling_rate == 1
    return {name: gradient * report.expected_batch_size for name, gradient in trainer.seen[0].items()}


def assert_same(actual, expected, tolerance=1e-4):
    """Each parameter is held to its own size, except those whose gradient is zero but for rounding."""
    assert actual.keys() == expected.keys()
    floor = 1e-2 * max(value.norm() for value in expected.values())
    for name, value in expected.items():
        assert (actual[name] - value).norm() <= tolerance * max(value.norm(), floor), name


def flat(gradients):
    return torch.cat([value.flatten() for value in gradients.values()])


def true_epsilon(history, delta, interval=1e-4):
    """Google's PLD accountant. Each entry of `history` is (σ, q, steps)."""
    import dp_accounting as dp

    accountant = dp.pld.PLDAccountant(value_discretization_interval=interval)
    for sigma, rate, steps in history:
        accountant.compose(dp.PoissonSampledDpEvent(rate, dp.GaussianDpEvent(sigma)), steps)
    return accountant.get_epsilon(delta)


class Draws(TrainerCallback):
    """A collator and callback that notes which records each step took. It needs no worker processes."""

    def __init__(self, data):
        self.index = {tuple(record["input_ids"]): index for index, record in enumerate(data)}
        self.steps, self._current = [], []

    def __call__(self, rows):
        self._current += [self.index[tuple(row["input_ids"])] for row in rows]
        return transformers.default_data_collator(rows)

    def on_step_begin(self, args, state, control, **kwargs):
        self._current = []  # setting up may have collated the first row, for its fields and shapes

    def on_step_end(self, args, state, control, **kwargs):
        self.steps.append(sorted(self._current))


def tiny_tokenizer(**options):
    """One token a character."""
    from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers

    characters = "\n .:<>0123456789abcdefghijklmnopqrstuvwxyz"
    vocabulary = {token: index for index, token in enumerate(["[PAD]", "[UNK]", "[EOS]", *characters])}
    tokenizer = Tokenizer(models.WordLevel(vocabulary, "[UNK]"))
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.Split(Regex("(?m:.)"), "isolated"), decoders.Fuse()
    special = {"pad_token": "[PAD]", "unk_token": "[UNK]", "eos_token": "[EOS]"}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, **special, **options)


def launch(*command, processes=2, config="cpu_2proc.yaml", timeout=420):
    """`accelerate launch`, on loopback, with the whole process group killed at the time-out."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = ["--config_file", ROOT / "configs/accelerate" / config, "--num_processes", processes]
    options += ["--main_process_ip", "127.0.0.1", "--main_process_port", port]
    arguments = [sys.executable, "-m", "accelerate.commands.launch", *map(str, (*options, *command))]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path]), "OMP_NUM_THREADS": "1"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(arguments, env=environment, start_new_session=True, **pipes) as process:
        try:
            output, _ = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)  # the launcher then stops its workers
            pytest.fail(f"timed out:\n{process.communicate()[0][-5000:]}")
    return process.returncode, output
