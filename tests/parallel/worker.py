"""Runs under `accelerate launch`: worker.py LAYOUT FOLDER SCENARIO... A failed assertion fails the launch."""

import copy
import errno
import os
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from accelerate.state import AcceleratorState
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoModelForCausalLM, TrainerCallback

from flashdp_kernels.torch_backend import TorchBackend
from hf_flashdp.parallel import stages, world
from hf_flashdp.recipes import models
from hf_flashdp.recipes.options import ModelOptions
from hf_flashdp.report import plot
from hf_flashdp.spending.storage import read_statement
from tests.batching.test_stand_in_loss import DATA as DATA_WITHOUT_SOME_LABELS
from tests.batching.test_stand_in_loss import WarmUp, in_forward
from tests.helpers import Draws, assert_same, flat, make_trainer, own_loss, records, reference, tiny

LAYOUT, FOLDER = sys.argv[1], Path(sys.argv[2])
STAGES = int(LAYOUT.removeprefix("pipeline") or 2) if LAYOUT.startswith("pipeline") else 1
REPLICAS = int(os.environ["WORLD_SIZE"]) // STAGES
plot.write_plot = lambda *_: None


def build(name, model, data, privacy=None, args=None, **kwargs):
    args = {"fsdp": True if LAYOUT == "fsdp" else None, "use_cpu": True, "ddp_timeout": 120, **(args or {})}
    return make_trainer(FOLDER / name, model, data, privacy, args, pipeline_stages=STAGES, **kwargs)


def weights(model):
    return {name: parameter.detach().double() for name, parameter in model.named_parameters()}


def saved(trainer):
    trainer.save_model()
    world.barrier()
    return AutoModelForCausalLM.from_pretrained(trainer.args.output_dir)


def model_for(kind="gpt2", **config):
    return tiny(kind, num_hidden_layers=max(2, STAGES), **config)


def compare(name, model, size, accumulation, steps, privacy=None, tolerance=1e-4, **args):
    """Train with SGD at σ = 0, and repeat the same draws with plain autograd. Returns each replica's draws."""
    data, start, privacy = records([9, 4, 12, 7, 20, 5] * 3), weights(model), privacy or {}
    draws, batch = Draws(data), size * accumulation * REPLICAS
    args |= {"per_device_train_batch_size": size, "gradient_accumulation_steps": accumulation, "max_steps": steps}
    own = copy.deepcopy(model)
    if world.rank() >= STAGES:
        own.lm_head.weight.data += 1  # replicas must start from the first one's weights
    trainer = build(name, own, data, {"insecure_seed": 4, **privacy}, args, data_collator=draws, callbacks=[draws])
    groups = trainer.clip_groups
    assert {n for group in groups for n in group.parameter_names} == {
        n for n, p in model.named_parameters() if p.requires_grad
    }
    trainer.train()
    shares = list(zip(*world.gather(draws.steps)[::STAGES], strict=True))
    for share in shares:
        drawn = [index for part in share for index in part]
        assert len(set(drawn)) == len(drawn) and max(map(len, share)) - min(map(len, share)) <= 1
        modes = {"flat": privacy.get("clipping") == "flat", "automatic": "clipping_function" in privacy}
        summed = reference(model, [data[index] for index in drawn], 1.0, **modes)
        scale = min(1, args["max_grad_norm"] / (flat(summed).norm() / batch)) if "max_grad_norm" in args else 1
        for key, value in summed.items():
            model.get_parameter(key).data -= (0.1 * scale * value / batch).float()
    actual, expected = weights(saved(trainer)), weights(model)
    assert_same(*({key: 1e-9 + result[key] - start[key] for key in start} for result in (actual, expected)), tolerance)
    return shares


def parity():
    for kind, tied in (("gpt2", True), ("llama", False), ("llama", True)):
        shares = compare(f"sparse-{kind}-{tied}", model_for(kind, tie_word_embeddings=tied), 1, 1, 12, tolerance=1e-3)
        assert any(not any(share) for share in shares)
        assert REPLICAS == 1 or any(share[0] and not share[-1] for share in shares)
        compare(f"dense-{kind}-{tied}", model_for(kind, tie_word_embeddings=tied), 2, 3, 2, tolerance=1e-3)


def features():
    compare("clip", model_for(), 2, 2, 2, {"clipping_function": "automatic"}, 1e-3, max_grad_norm=0.01 * 10)
    compare("checkpointing", model_for(), 2, 3, 1, tolerance=1e-3, gradient_checkpointing=True)
    reentrant = {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": {"use_reentrant": True}}
    compare("reentrant", model_for("llama"), 2, 3, 1, tolerance=1e-3, **reentrant)
    compare("triton", model_for(), 2, 2, 1, {"dp_backend": "triton"}, 1e-3)
    frozen = model_for()
    for module in (frozen.transformer.wte, frozen.transformer.wpe, frozen.transformer.h[0]):
        module.requires_grad_(False)
    compare("frozen", frozen, 2, 2, 1, tolerance=1e-3)
    if LAYOUT == "data":
        compare("flat", model_for(), 2, 2, 1, {"clipping": "flat"}, 1e-3)
    else:
        with pytest.raises(ValueError, match="clipping='flat'"):
            build("flat", model_for(), records([5] * 18), {"clipping": "flat"})


def half_precision():
    if LAYOUT == "fsdp" and not hasattr(torch.Tensor, "grad_dtype"):
        with pytest.raises(ValueError, match=r"fsdp with bf16 needs torch 2\.10.*bf16=False"):
            compare("bf16", model_for("llama"), 2, 2, 1, bf16=True)
        return
    compare("bf16", model_for("llama", tie_word_embeddings=True), 2, 2, 1, tolerance=0.1, bf16=True)


def noise():
    for kind in ("gpt2", "llama"):
        model = model_for(kind, hidden_size=48)
        start, privacy = (
            weights(model),
            {"noise_multiplier": 100.0, "per_sample_max_grad_norm": 0.5, "insecure_seed": 1},
        )
        trainer = build(f"noise-{kind}", model, records([5] * 18), privacy, {"learning_rate": 1})
        trainer.train()
        moved = {name: (value - start[name]) / (50 / (4 * REPLICAS)) for name, value in weights(saved(trainer)).items()}
        series = flat(moved)
        assert series.std() == pytest.approx(1, rel=0.02) and (series != 0).all()
        assert all(0.8 < value.std() < 1.2 for value in moved.values() if value.numel() > 300)
        correlation = torch.fft.irfft(torch.fft.rfft(series).abs().square(), len(series))  # shared streams would show
        assert (correlation[1:] / correlation[0]).abs().max() < 6.5 / len(series) ** 0.5


def statistics():
    """Adaptive bounds and the loss, at σ = 0 and q = 1, are what one process finds."""
    model, data = model_for(), records([9, 4, 12] * REPLICAS * 2)
    privacy = {"clipping": "adaptive", "log_private_loss": True, "per_sample_max_grad_norm": 3.0}
    args = {
        "logging_steps": 1,
        "per_device_train_batch_size": 3 if STAGES == 1 else 6,
        "gradient_accumulation_steps": 2,
    }
    args["gradient_accumulation_steps"] = 6 // args["per_device_train_batch_size"]
    trainer = build("statistics", copy.deepcopy(model), data, privacy, args)
    groups, singles = trainer.clip_groups, [reference(model, [record], 1e9) for record in data]
    trainer.train()
    below = [[flat({n: s[n] for n in g.parameter_names}).norm() <= 1 for s in singles] for g in groups]
    scales = torch.exp(-4 * (torch.tensor(below).float().mean(1) - 0.5))
    assert [g.max_norm for g in trainer.clip_groups] == pytest.approx((3 * scales / scales.norm()).tolist(), rel=1e-4)
    loss = sum(own_loss(model, record).item() for record in data) / len(data)
    assert trainer.state.log_history[0]["private_loss"] == pytest.approx(loss, rel=1e-4)


def replicas():
    trainer = build("replicas", model_for(), records([5] * 18), {"noise_multiplier": 1.0}, {"max_steps": 3})
    trainer.train()
    held = world.gather({name: p.detach() for name, p in trainer.model.named_parameters() if not p.is_meta})
    assert all(torch.equal(flat(held[rank]), flat(held[rank % STAGES])) for rank in range(world.size()))
    assert STAGES == 1 or all(len(part) < len(list(trainer.model.parameters())) for part in held)


class Stop(TrainerCallback):
    def on_step_end(self, args, state, control, **kwargs):
        control.should_training_stop = state.global_step == 2


def resume():
    held_out = [{**record, "labels": [-100, *record["input_ids"][1:]]} for record in records([6] * 4, seed=1)]

    def run(name, checkpoint=None, callbacks=(), **args):
        args |= {"max_steps": 4, "save_strategy": "steps", "save_steps": 2, "eval_strategy": "steps", "eval_steps": 1}
        args |= {"optim": "adamw_torch_fused", "learning_rate": 0.01, "per_device_eval_batch_size": 1}
        privacy = {"noise_multiplier": 1.0, "insecure_seed": 0}
        options = {"eval_dataset": held_out, "callbacks": callbacks}
        trainer = build(name, model_for(resid_pdrop=0.1), records([5] * 18), privacy, args, **options)
        trainer.train(resume_from_checkpoint=checkpoint)
        return trainer

    whole = run("whole")
    run("broken", callbacks=[Stop()])
    resumed = run("broken", True)
    model = saved(resumed)
    assert resumed.privacy_report() == whole.privacy_report() and whole.privacy_report().steps == 4
    assert torch.equal(flat(weights(model)), flat(weights(saved(whole))))
    expected = sum(own_loss(model, record).item() for record in held_out) / 4
    assert resumed.evaluate()["eval_loss"] == pytest.approx(expected, rel=1e-4)
    changed = run("broken", FOLDER / "broken/checkpoint-2", per_device_train_batch_size=1).privacy_report()
    assert [(e["sampling_rate"] * 18 / REPLICAS, e["steps"]) for e in changed.history] == [(4, 4), (2, 2)]


def other_split():
    """A checkpoint whose stages were cut elsewhere resumes to the weights of a run that was never stopped."""

    def run(name, optim, last, checkpoint=None, callbacks=()):
        def cut(model, count):
            first, final = split(model, count)
            blocks, edge = list(model.transformer.h), 3 - last
            return [
                stages.Stage(0, range(edge), [*first.modules[:2], *blocks[:edge]], False),
                stages.Stage(1, range(edge, 3), [*blocks[edge:], *final.modules[-2:]], True),
            ]

        args = {"max_steps": 4, "save_strategy": "steps", "save_steps": 2, "optim": optim, "learning_rate": 0.01}
        model, split = tiny(num_hidden_layers=3), stages.split
        with mock.patch.object(stages, "split", cut):  # no noise, since each stage has a stream of its own
            trainer = build(name, model, records([5] * 18), {"insecure_seed": 0}, args, callbacks=callbacks)
        trainer.train(resume_from_checkpoint=checkpoint)
        return flat(weights(saved(trainer)))

    # Adagrad makes its state in advance, for the weights of other stages too.
    for optim, before, after in (("adamw_torch_fused", 1, 2), ("adagrad", 2, 1)):
        run(f"moved-{optim}", optim, before, callbacks=[Stop()])
        resumed = run(f"moved-{optim}", optim, after, checkpoint=True)
        torch.testing.assert_close(resumed, run(f"unmoved-{optim}", optim, after), rtol=0, atol=1e-6)


def by_shard():
    """The command's model has no weights until it is sharded, and then those of the checkpoint, or of a new model."""

    def placed(name, **options):
        options = ModelOptions(**options)
        model = models.load_model(options, models.load_config(options), is_sharded=True)
        is_empty = all(parameter.is_meta for parameter in model.parameters())
        return is_empty, saved(build(name, model, records([5] * 18)))

    for kind, tied in (("gpt2", True), ("llama", False), ("mixtral", False)):
        experts = {"num_local_experts": 4} if kind == "mixtral" else {}
        start = model_for(kind, tie_word_embeddings=tied, hidden_size=48, **experts).to(torch.bfloat16)
        start.generation_config.max_length, folder = 77, str(FOLDER / f"start-{kind}")
        start.save_pretrained(folder, max_shard_size="2GB" if tied else "20KB")
        world.barrier()
        is_empty, loaded = placed(f"loaded-{kind}", model_name_or_path=folder)
        assert is_empty == (kind != "mixtral") and loaded.generation_config.max_length == 77  # experts are converted
        assert torch.equal(flat(weights(loaded)), flat(weights(start)))

        is_empty, new = placed(f"new-{kind}", config_name=folder)
        stock = weights(AutoModelForCausalLM.from_config(new.config))
        for name, value in weights(new).items():
            if stock[name].std() == 0:
                assert torch.equal(value, stock[name]), name
            elif value.numel() > 1000:
                assert 0.85 < value.std() / stock[name].std() < 1.15, name
        drawn = torch.cat([value[-1].flatten() for value in weights(new).values() if value.dim() > 1])
        halves = [value.chunk(2) for value in weights(new).values() if value.dim() > 1]
        assert is_empty and len(drawn.unique()) > 0.99 * len(drawn) and not any(torch.equal(*two) for two in halves)


def efficient_loading():
    """With cpu_ram_efficient_loading only the first process reads the weights."""
    start, data = model_for("llama", tie_word_embeddings=True), records([9, 4, 12, 7] * REPLICAS)
    start.save_pretrained(FOLDER / "start")
    world.barrier()
    with mock.patch.dict(os.environ, ACCELERATE_USE_FSDP="true", FSDP_CPU_RAM_EFFICIENT_LOADING="true"):
        model = AutoModelForCausalLM.from_pretrained(FOLDER / "start")
        trainer = build("efficient", model, data, args={"fsdp_config": {"cpu_ram_efficient_loading": True}})
        trainer.train()
    moved = {name: (weights(start)[name] - value) * len(data) / 0.1 for name, value in weights(saved(trainer)).items()}
    assert_same(moved, reference(start, data, 1.0), 1e-3)


def parts():
    """A large model's checkpoint is written by all the processes, loads anywhere, and has every file hashed."""
    with mock.patch("hf_flashdp.parallel.weights.PART_BYTES", 8000):
        resume()
    folder = FOLDER / "whole/checkpoint-4"
    files = {path.name for path in folder.glob("*.safetensors*")}
    assert len(files) > 3 and "model.safetensors" not in files and set(read_statement(folder).weights) == files
    in_parts, whole = (weights(AutoModelForCausalLM.from_pretrained(path)) for path in (folder, folder.parent))
    assert torch.equal(flat(in_parts), flat(whole))

    failure = OSError(errno.ENOSPC, "No space left on device") if world.rank() == 1 else None
    trainer = build("full", model_for(), records([5] * 18), args={"save_strategy": "steps", "save_steps": 1})
    with (
        mock.patch("hf_flashdp.parallel.weights.PART_BYTES", 8000),
        mock.patch("hf_flashdp.parallel.weights.save_file", side_effect=failure),
        pytest.raises(OSError, match="No space left"),
    ):
        trainer.train()
    assert not list((FOLDER / "full").glob("checkpoint-*"))


def bypass():
    model = model_for()
    layer = model.transformer.h[0].mlp
    layer.register_forward_hook(lambda module, inputs, output: output + module.c_proj.bias)
    if LAYOUT == "data":  # which can fall back on plain autograd
        return compare("bypass", model, 2, 2, 1, tolerance=1e-3)
    with pytest.raises(ValueError, match="unmodified model" if STAGES > 1 else "without passing through clipping"):
        build("bypass", model, records([5] * 18)).train()


def hook_on_one_process():
    """As a tracker's is."""
    model, data = model_for(), records([9, 4, 12, 7] * REPLICAS)
    own = copy.deepcopy(model)
    if world.rank() == 0:
        own.transformer.h[0].mlp.register_forward_hook(lambda *_: None)
    assert_same(summed(build("hook", own, data), model), reference(model, data, 1.0), 1e-3)


def another_term():
    """Whether it is still zero or, as on resuming, no longer."""
    data, penalty = DATA_WITHOUT_SOME_LABELS + records([6, 8, 5, 7]), WarmUp()
    for name in ("zero", "not zero"):
        trainer = build(name, copy.deepcopy(model := in_forward(penalty)), data, callbacks=[penalty])
        assert_same(summed(trainer, model), reference(model, data, 1.0), 1e-3)
    data = [{**record, "user": index} for index, record in enumerate(data)]
    by_user = {"privacy_unit_column": "user", "max_records_per_unit": 2}
    with pytest.raises(ValueError, match=r"its loss has a term.*Use data parallel"):
        build("users", in_forward(WarmUp()), data, by_user).train()


def summed(trainer, start):
    """The sum of clipped gradients that the trainer's one step of SGD took."""
    trainer.train()
    scale = trainer.privacy_report().expected_batch_size / trainer.args.learning_rate
    return {name: (weights(start)[name] - value) * scale for name, value in weights(saved(trainer)).items()}


def failed_noise():
    """A script that catches the error must find no un-noised sum to step with, or to save."""
    trainer = build("failed_noise", model_for(), records([5] * 18), {"noise_multiplier": 1.0, "dp_backend": "torch"})
    with mock.patch.object(TorchBackend, "add_noise", side_effect=MemoryError), pytest.raises(MemoryError):
        trainer.train()
    assert all(parameter.grad is None for parameter in trainer.model.parameters())


def users():
    data = [{**record, "user": index % 4} for index, record in enumerate(records([9, 4, 12, 7, 5, 6]))]
    model, privacy = model_for(), {"privacy_unit_column": "user", "max_records_per_unit": 2}
    trainer = build(
        "users", copy.deepcopy(model), data, privacy, {"gradient_accumulation_steps": 1, "learning_rate": 4}
    )
    trainer.train()
    moved = {name: weights(model)[name] - value for name, value in weights(saved(trainer)).items()}
    assert_same(moved, reference(model, [data[user::4] for user in range(4)], 1.0))


def lora():
    """An adapter over a frozen base, float32 or bfloat16, trains, resumes and saves as it does in one process."""
    data = records([9, 4, 12, 7] * REPLICAS)
    for dtype, tolerance in ((torch.float32, 1e-3), (torch.bfloat16, 0.1)):

        def adapted():
            config = LoraConfig(r=2, target_modules="all-linear", task_type="CAUSAL_LM", init_lora_weights=False)
            return get_peft_model(model_for("llama").to(dtype), config)  # noqa: B023

        args = {"save_strategy": "steps", "save_steps": 1, "bf16": dtype == torch.bfloat16}
        build(f"lora-{dtype}", adapted(), data, args=args).train()
        trainer = build(f"lora-{dtype}", adapted(), data, args=args | {"max_steps": 2})
        trainer.train(resume_from_checkpoint=True)
        trainer.save_model()
        world.barrier()
        model = adapted()
        start = weights(model)
        for _ in range(2):
            for key, value in reference(model, data, 1.0).items():
                model.get_parameter(key).data -= (0.1 * value / len(data)).float()
        loaded = weights(PeftModel.from_pretrained(model_for("llama").to(dtype), trainer.args.output_dir))
        moved = ({key: each[key] - start[key] for key in start if "lora" in key} for each in (loaded, weights(model)))
        assert_same(*moved, tolerance)
        AcceleratorState._reset_state()


def one_at_a_time():
    """Label smoothing goes one record at a time, whatever each replica drew."""
    compare("one_at_a_time", model_for("llama"), 1, 1, 6, tolerance=1e-3, label_smoothing_factor=1e-9)


def private_evaluation():
    held_out, model = records([7, 5, 9, 4, 6], seed=1), model_for()
    expected = sum(own_loss(model.eval(), record).item() for record in held_out) / 5
    trainer = build("private_evaluation", model, records([5] * 18), {"private_eval_epsilon": 1e6})
    losses = world.gather(trainer.evaluate(held_out)["eval_loss"])
    assert len(set(losses)) == 1 and losses[0] == pytest.approx(expected, abs=0.01)


def death():
    class Die(TrainerCallback):
        def on_step_end(self, args, state, control, **kwargs):
            if world.rank() == 1:
                os._exit(0)  # cleanly, so that it is not the launcher that stops the others

    build("death", model_for(), records([5] * 18), args={"max_steps": 5}, callbacks=[Die()]).train()


def independent():
    build("independent", model_for(), records([5] * 18), args={"use_cpu": False}).train()


if __name__ == "__main__":
    for scenario in sys.argv[3:]:
        globals()[scenario]()
        print(f"{scenario} passed", flush=True)
    world.barrier()
    dist.destroy_process_group()
