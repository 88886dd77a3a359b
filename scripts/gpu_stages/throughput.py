"""The stages that time whole steps: in bf16 autocast, with fused AdamW, and with random weights and tokens.

Contenders take turns, each turn with a new model and trainer. With records of one length q is 1, so all process the
same tokens. With ragged ones the draws are Poisson, and the shapes keep changing.
"""

import gc
import statistics
import time
import traceback
from collections.abc import Sequence
from typing import Any

import torch
from transformers import TrainerCallback

from bench.non_private import WithoutPrivacy

from .stage import Row, Stage, padded, random_rows

_LLAMA_1B = {"model_type": "llama", "hidden_size": 2048, "intermediate_size": 8192, "num_hidden_layers": 16}
_LLAMA_1B |= {"num_attention_heads": 32, "num_key_value_heads": 8, "vocab_size": 128256, "tie_word_embeddings": True}
_MODELS = {
    "gpt2": {"model_type": "gpt2"},
    "gpt2-large": {"model_type": "gpt2", "n_embd": 1280, "n_layer": 36, "n_head": 20},
    "llama-1b": _LLAMA_1B,
    "lora-1b": _LLAMA_1B,
}
Turn = dict[str, Any]


def speed(stage: Stage, model: str, shape: str) -> None:
    """Against stock Trainer. On ragged records, that is the faster of stock with cuDNN's attention and without."""
    baselines = ["stock without cuDNN", "stock"] if "ragged" in shape else ["stock"]
    _compare(stage, model, shape, baselines, also=["private on PyTorch's back end"])


def price(stage: Stage, model: str, shape: str) -> None:
    """Against DPTrainer's own code with no per-record gradients, norms or noise."""
    _compare(stage, model, shape, ["without privacy"], also=[])


def _compare(stage: Stage, model: str, shape: str, baselines: list[str], also: list[str]) -> None:
    """The first round is always taken, and the others while there is time. Each goes the other way round."""
    contenders = ["private", *baselines]
    turns: dict[str, list[Turn]] = {}
    later = [*reversed(contenders), *also, *contenders]
    for contender in contenders + (also if stage.is_rehearsal else later):
        is_optional = turns.keys() >= set(contenders) and not stage.is_rehearsal
        # The first private turn includes compiling, so a baseline's says more of how long the next will take.
        if is_optional and not stage.has_time_for(1.5 * turns[baselines[0]][-1]["seconds"]):
            continue
        start = time.time()
        try:
            turn = _take_turn(stage, contender, model, shape)
        except Exception as error:
            traceback.print_exc()
            turn = {"error": f"{type(error).__name__}: {error}"[:500]}
        turns.setdefault(contender, []).append(turn | {"seconds": round(time.time() - start, 1)})
        is_sound = not any("error" in turn for taken in turns.values() for turn in taken)
        stage.note(turns=turns, passed=is_sound)
        if is_sound and turns.keys() >= set(contenders):
            baseline = max(baselines, key=lambda name: max(turn["tokens_per_second"] for turn in turns[name]))
            stage.note(baseline=baseline, **_ratios(turns["private"], turns[baseline], baseline))


def _ratios(private: Sequence[Turn], baseline: Sequence[Turn], name: str) -> dict[str, object]:
    rounds = list(zip(private, baseline, strict=False))
    speeds = [round(ours["tokens_per_second"] / theirs["tokens_per_second"], 3) for ours, theirs in rounds]
    memory = private[0]["peak_bytes"] and round(private[0]["peak_bytes"] / baseline[0]["peak_bytes"], 3)
    summary = f"{statistics.median(speeds):.2f}× ({min(speeds):.2f} to {max(speeds):.2f}) the throughput of {name}"
    summary += f", in {memory:.2f}× the memory" if memory else ""
    return {"throughput_ratios": speeds, "memory_ratio": memory, "summary": summary}


class _Clock(TrainerCallback):
    """Counts the tokens that are collated, and stops training once it has timed enough steps.

    The first step compiles kernels and makes the optimizer's state, so it is kept apart.
    """

    def __init__(self, stage: Stage, enough_seconds: float) -> None:
        self._stage, self._enough_seconds, self._last = stage, enough_seconds, time.perf_counter()
        self.seconds: list[float] = []
        self.tokens = 0

    def collate(self, rows: list[Row]) -> Row:
        self.tokens += sum(len(row["input_ids"]) for row in rows)
        return padded(rows)

    def on_step_end(self, args: object, state: object, control: Any, **_: object) -> None:
        self._stage.synchronize()
        self.seconds.append(time.perf_counter() - self._last)
        if len(self.seconds) == 1:
            self.tokens = 0
            if not self._stage.is_rehearsal:
                torch.cuda.reset_peak_memory_stats()
        control.should_training_stop |= len(self.seconds) > 2 and sum(self.seconds[1:]) >= self._enough_seconds
        self._last = time.perf_counter()


def _take_turn(stage: Stage, contender: str, name: str, shape: str) -> Turn:
    size, length = shape.split("x")
    records, is_ragged = min(int(size), 2) if stage.is_rehearsal else int(size), length == "ragged"
    accumulation = 1 if stage.is_rehearsal else 4 if is_ragged else 8
    most_steps = 2 if stage.is_rehearsal else 13
    gc.collect()
    torch.cuda.empty_cache()
    held = torch.cuda.memory_allocated()  # by earlier turns
    torch.backends.cuda.enable_cudnn_sdp(contender != "stock without cuDNN")
    clock = _Clock(stage, 3 if is_ragged else 1.5)
    model = stage.small_model(_MODELS[name]["model_type"]) if stage.is_rehearsal else stage.model(_MODELS[name])
    rows = random_rows(model, _lengths(stage, length, records * accumulation))
    if name.startswith("lora"):
        from peft import LoraConfig, get_peft_model

        model = get_peft_model(model, LoraConfig(r=16, target_modules="all-linear", task_type="CAUSAL_LM"))
    options = {"per_device_train_batch_size": records, "gradient_accumulation_steps": accumulation}
    options |= {"max_steps": most_steps, "optim": "adamw_torch_fused", "bf16": True}
    is_plain = "PyTorch" in contender or stage.is_rehearsal  # the other stages rehearse the kernels
    privacy: dict[str, Any] | None = {"dp_backend": "torch"} if is_plain else {}
    if contender.startswith("stock"):
        privacy = None
        options |= {"train_sampling_strategy": "sequential", "logging_nan_inf_filter": False}  # the filter waits
        # With q = 1 the data is repeated, so that stock does not pay for the end of an epoch at every step.
        rows = rows if is_ragged else rows * (most_steps + 1)
    callbacks = [clock, WithoutPrivacy()] if contender == "without privacy" else [clock]
    stage.train(model, rows, privacy, callbacks, clock.collate, **options)
    first, *steps = clock.seconds
    return {
        "seconds_to_the_end_of_the_first_step": round(first, 2),
        "step_seconds": [round(seconds, 5) for seconds in steps],
        "tokens_per_second": round(clock.tokens / sum(steps), 1),
        "peak_bytes": torch.cuda.max_memory_allocated() - held if not stage.is_rehearsal else None,
    }


def _lengths(stage: Stage, length: str, batch: int) -> list[int]:
    """Ragged ones are sorted within each batch, as a private draw is, so that stock Trainer has as little padding."""
    if length != "ragged":
        return [8 if stage.is_rehearsal else int(length)] * batch
    if stage.is_rehearsal:
        return [5, 8] * (batch // 2)  # q is 1, so that no timed step is empty
    return (
        torch.randint(20, 257, (64, batch), generator=torch.Generator().manual_seed(0)).sort().values.flatten().tolist()
    )
