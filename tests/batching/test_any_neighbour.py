"""Whatever the model, collator, loss and mode, one added record moves the sum by at most C."""

import tempfile

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from torch.nn import functional
from transformers import DataCollatorForSeq2Seq, default_data_collator

from tests.helpers import VOCABULARY, clipped_sum, flat, tiny, tiny_tokenizer

LONG_ROPE = {"rope_type": "longrope", "short_factor": [1.0] * 4, "long_factor": [8.0] * 4, "rope_theta": 1e4}
MODELS = {
    "gpt2": lambda: tiny(num_hidden_layers=1),
    "eager": lambda: tiny("llama", num_hidden_layers=1, attn_implementation="eager"),
    "sliding": lambda: tiny("mistral", num_hidden_layers=1, sliding_window=2, attn_implementation="eager"),
    "dynamic RoPE": lambda: tiny(
        "llama",
        num_hidden_layers=1,
        max_position_embeddings=40,
        rope_parameters={"rope_type": "dynamic", "factor": 8.0},
    ),
    "long RoPE": lambda: tiny(
        "phi3", num_hidden_layers=1, original_max_position_embeddings=40, rope_parameters=dict(LONG_ROPE)
    ),
    "experts": lambda: tiny("mixtral", num_hidden_layers=1, num_local_experts=3, output_router_logits=True),
}


def labelled_padding(rows):
    (row,) = rows
    pad = {"input_ids": [0] * 3, "labels": [0] * 3, "attention_mask": [0] * 3}
    row = {**row, "attention_mask": [1] * len(row["input_ids"])}
    return default_data_collator([{key: row[key] + pad[key] for key in pad}])


def restarting(rows):
    return default_data_collator([{**row, "position_ids": [n % 3 for n in range(len(row["labels"]))]} for row in rows])


COLLATORS = {
    "plain": lambda: default_data_collator,
    "left": lambda: DataCollatorForSeq2Seq(tiny_tokenizer(padding_side="left"), pad_to_multiple_of=8),
    "right": lambda: DataCollatorForSeq2Seq(tiny_tokenizer(), pad_to_multiple_of=8),
    "labelled padding": lambda: labelled_padding,
    "restarting positions": lambda: restarting,
}


def balanced(outputs, labels):
    """Weighted by the batch's label counts, and averaged over the batch's length."""
    losses = functional.cross_entropy(outputs.logits.mT, labels, reduction="none")
    counts = labels.clamp(min=0).flatten().bincount(minlength=VOCABULARY)
    return (losses / counts[labels.clamp(min=0)]).mean(1)


LOSSES = {
    "own": {},
    "balanced": {"per_example_loss": balanced},
    "function": {
        "compute_loss_func": lambda outputs, labels, num_items_in_batch: balanced(outputs, labels) / num_items_in_batch
    },
}
NEIGHBOURS = {
    "much longer": {"input_ids": [5, 9] * 28, "labels": [5, 9] * 28},
    "a rare label": {"input_ids": [5, 66], "labels": [5, 66]},
    "no labels": {"input_ids": [7] * 45, "labels": [-100] * 45},
}


def neighbours(count):
    @settings(
        max_examples=count, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
    )
    @given(
        kind=st.sampled_from(list(MODELS)),
        collator=st.sampled_from(list(COLLATORS)),
        loss=st.sampled_from(list(LOSSES)),
        neighbour=st.sampled_from(list(NEIGHBOURS)),
        lengths=st.lists(st.integers(2, 14), min_size=2, max_size=5),
        clipping=st.sampled_from(["per_layer", "flat", "adaptive"]),
        bound=st.sampled_from([0.1, 30.0]),
    )
    @example("sliding", "labelled padding", "own", "much longer", [3, 3, 5], "per_layer", 0.1)
    @example("dynamic RoPE", "left", "balanced", "much longer", [9, 4], "flat", 30.0)
    def check(kind, collator, loss, neighbour, lengths, clipping, bound):
        model, added = MODELS[kind](), NEIGHBOURS[neighbour]
        others = [{key: [3 + (n * t) % 5 for t in range(length)] for key in added} for n, length in enumerate(lengths)]

        def total(data):
            args = {"per_device_train_batch_size": len(data), "gradient_accumulation_steps": 1}
            privacy = {"clipping": clipping, "per_sample_max_grad_norm": bound}
            with tempfile.TemporaryDirectory() as folder:
                return flat(
                    clipped_sum(folder, model, data, privacy, args, data_collator=COLLATORS[collator](), **LOSSES[loss])
                )

        whole, without, alone = total([added, *others]), total(others), total([added])
        assert without.norm() > 0 and (whole - without).norm() <= bound * (1 + 1e-4)
        assert (whole - without - alone).norm() <= 1e-4 * whole.norm()

    return check


test_one_added_record_changes_no_other = neighbours(4)
test_one_added_record_changes_no_other_in_many_more_settings = pytest.mark.slow(neighbours(50))
