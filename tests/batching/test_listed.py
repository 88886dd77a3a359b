"""Each listed family, in padded batches, equals one record at a time: past any window or bucket, on random weights."""

import peft
import pytest
import torch
import transformers

from hf_flashdp.batching.listed import FAMILIES, why_unlisted
from tests.batching.test_architectures import TASKS, collate, oracle, shrunk
from tests.helpers import assert_same, make_trainer, tiny

TYPES = {"xlm_roberta": "xlm-roberta", "deberta_v2": "deberta-v2", "gemma3": "gemma3_text"}
WINDOWS = {"sliding_window": 8, "local_attention": 8, "relative_attention_max_distance": 24, "position_buckets": 8}
WINDOWS |= {"relative_attention_num_buckets": 8, "max_relative_positions": 16, "max_position_embeddings": 256}
DEBERTA = {"relative_attention": True, "pos_att_type": ["c2p", "p2c"], "position_biased_input": False}
OTHER = {"deberta": DEBERTA, "deberta_v2": DEBERTA | {"position_buckets": 8, "conv_kernel_size": 3}}
OTHER |= {"qwen2": {"use_sliding_window": True, "layer_types": ["sliding_attention", "full_attention"]}}
OTHER |= {"mpnet": {"relative_attention_num_buckets": 32, "pad_token_id": 1}}


def build(family):
    kind = TYPES.get(family, family)
    task = next(task for task in ("Seq2SeqLM", "MaskedLM", "CausalLM") if kind in TASKS[task])
    usual = transformers.AutoConfig.for_model(kind)
    settings = shrunk(usual) | {key: value for key, value in WINDOWS.items() if hasattr(usual, key)}
    config = transformers.AutoConfig.for_model(kind, **settings | OTHER.get(family, {}))
    torch.manual_seed(0)
    model = getattr(transformers, f"AutoModelFor{task}").from_config(config, dtype=torch.float32)
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
    return model.train()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("with_lora", [False, True])
@pytest.mark.parametrize("family", [family for family in FAMILIES if family not in ("vit", "siglip")])
def test_a_listed_family_is_exact_in_padded_batches(tmp_path, capsys, family, with_lora):
    model = build(family)
    if with_lora:
        layers = [n for n, m in model.named_modules() if type(m).__name__.endswith(("Linear", "Conv1D")) and ".0." in n]
        model = peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=[n for n in layers if "conv" not in n]))
    for parameter in model.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    rows = [torch.randint(5, 100, (length,)).tolist() for length in (200, 3, 41, 130)]
    data = [{"input_ids": row, "attention_mask": [1] * len(row), "labels": row} for row in rows]
    expected = oracle(model, data)
    args = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 1, "use_cpu": True}
    trainer = make_trainer(tmp_path, model, data, args=args, data_collator=collate)
    trainer.train()
    said = capsys.readouterr().err
    assert "go in batches" in said, said
    assert_same({name: 4 * value for name, value in trainer.seen[0].items()}, expected, 2e-3)


def test_what_joins_a_batchs_rows_is_off_the_list():
    sizes = {"vocab_size": 20, "d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    t5 = transformers.T5ForConditionalGeneration(config := transformers.T5Config(**sizes))
    assert why_unlisted(t5, torch.bfloat16, False) is None and "float16" in why_unlisted(t5, torch.float16, False).why
    assert why_unlisted(transformers.T5ForSequenceClassification(config), None, True)
    assert why_unlisted(peft.get_peft_model(tiny("llama"), peft.LoraConfig()), None, False) is None
    assert why_unlisted(peft.get_peft_model(tiny("llama"), peft.LoraConfig(use_dora=True)), None, True)
