"""Every architecture that transformers lists for four tasks equals the one-record oracle, or is refused."""

import copy

import pytest
import torch
import transformers
from transformers import AutoConfig, PreTrainedConfig
from transformers.models.auto import modeling_auto as auto

from tests.helpers import ROOT, assert_same, make_trainer, reference

TASKS = {
    "CausalLM": auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    "MaskedLM": auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES,
    "Seq2SeqLM": auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
    "SequenceClassification": auto.MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING_NAMES,
}
REFUSED = {"ibert": "changes the buffer"}  # by type, with words of the refusal; docs/models.md names them too
# Stock Trainer cannot train these once they are shrunk.
UNTRAINABLE = {
    "CausalLM": "bailing_hybrid blt cohere_compass_text dbrx dots1 dots3_note dots3_note_text ernie4_5_moe "
    "gemma3n gemma4 gemma4_assistant gemma4_unified gemma4_unified_assistant git kimi_linear "
    "kolibri1_1 lfm2_moe longcat_flash mimo_v2_flash musicgen musicgen_melody qwen4_exp "
    "qwen4_exp_text reformer roc_bert xmod zamba zamba2 zaya",
    "MaskedLM": "esm perceiver reformer roc_bert xmod",
    "Seq2SeqLM": "audioflamingo3 fsmt glmasr granite_speech granite_speech_plus moss_transcribe_diarize "
    "musicflamingo nemo_speechlm omniasr qwen2_audio qwen3_asr vibevoice_asr voxtral "
    "voxtral_realtime",
    "SequenceClassification": "cohere_compass_text esm layoutlmv2 layoutlmv3 lilt qwen3_5 qwen4 reformer roc_bert xmod "
    "zamba zamba2",
}
ALL = [(task, kind) for task, kinds in TASKS.items() for kind in kinds if kind not in UNTRAINABLE[task].split()]
_COMMON = "gpt2 llama mistral mixtral qwen2 qwen3 qwen3_moe gemma gemma2 gemma3_text phi phi3 olmo2 granite falcon opt "
_COMMON += "gpt_neox bloom roberta xlm-roberta bert distilbert deberta-v2 electra modernbert albert t5 mt5"
IN_BATCHES = _COMMON.split()
VOCABULARY, MOST_PARAMETERS = 128, 8_000_000
_SIZES = {
    32: "hidden_size d_model n_embd dim emb_dim embed_dim embedding_size word_embed_proj_dim pooler_hidden_size "
    "true_hidden_size intra_bottleneck_size input_embedding_size output_embedding_size lru_width embedding_dim "
    "attention_hidden_size entity_emb_size d_latents mamba_d_ssm hidden_size_per_layer_input",
    48: "intermediate_size d_ff ffn_dim n_inner hidden_dim encoder_ffn_dim decoder_ffn_dim d_inner ffn_hidden_size dff "
    "moe_intermediate_size shared_expert_intermediate_size intermediate_size_mlp dim_ff shared_intermediate_size "
    "expert_ffn_hidden_size dense_intermediate_size moe_shared_expert_intermediate_size feed_forward_size",
    2: "num_hidden_layers n_layer n_layers num_layers encoder_layers decoder_layers num_decoder_layers depth "
    "num_encoder_layers num_attention_heads n_head n_heads num_heads encoder_attention_heads decoder_attention_heads "
    "num_key_value_heads num_kv_heads num_experts_per_tok moe_topk linear_num_key_heads linear_num_value_heads "
    "num_encoder_attention_heads num_decoder_attention_heads index_n_heads",
    16: "head_dim d_kv d_head dim_head v_head_dim kv_lora_rank q_lora_rank linear_key_head_dim linear_value_head_dim "
    "attention_head_size qk_head_dim index_head_dim global_head_dim kv_channels",
    8: "qk_rope_head_dim qk_nope_head_dim rotary_dim state_size mamba_d_state ssm_state_size chunk_size "
    "mamba_chunk_size attention_window",
    4: "num_experts num_local_experts n_routed_experts moe_num_experts",
    1: "n_group topk_group n_groups mamba_n_groups first_k_dense_replace",
    0: "num_kv_shared_layers",
    VOCABULARY: "vocab_size vocab_size_per_layer_input src_vocab_size tgt_vocab_size decoder_vocab_size "
    "entity_vocab_size max_position_embeddings n_positions",
}
SIZES = {name: size for size, names in _SIZES.items() for name in names.split()}
NEEDED = ("head_dim", "num_key_value_heads", "num_experts_per_tok", "n_routed_experts", "n_group", "topk_group")
TOKENS = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "decoder_start_token_id": 0}


def shrunk(config):
    """The keywords that make `config` and its parts small, and free of dropout."""
    layers, changes = getattr(config, "num_hidden_layers", None), {}
    for key, value in vars(config).items():
        if isinstance(value, PreTrainedConfig):
            changes[key] = {**value.to_dict(), **shrunk(value)}
        elif key in TOKENS:
            changes[key] = TOKENS[key]
        elif key in SIZES and (type(value) is int or (value is None and key in NEEDED)):
            changes[key] = SIZES[key]
        elif isinstance(value, float) and ("drop" in key or "jitter" in key):
            changes[key] = 0.0
        elif isinstance(value, list) and len(value) == layers:  # one layer of each of two kinds, where there are two
            changes[key] = [value[0], next((kind for kind in value if kind != value[0]), value[0])]
    if "qk_rope_head_dim" in changes:
        changes.pop("head_dim", None)
    if getattr(config, "is_encoder_decoder", False):
        changes |= TOKENS
    if "attn_layer_period" in vars(config):
        changes |= {"attn_layer_period": 2, "attn_layer_offset": 1}
    if "expand" in vars(config) and "num_heads" in changes:
        changes["num_heads"] = 4
    if "mamba_n_heads" in vars(config):
        changes |= {"mamba_n_heads": 4, "mamba_d_head": 8 if "mamba_d_ssm" in changes else 16}
    return changes


def build(task, kind):
    model_class = getattr(transformers, f"AutoModelFor{task}")
    config = AutoConfig.for_model(kind, **shrunk(AutoConfig.for_model(kind)))
    with torch.device("meta"):
        if sum(p.numel() for p in model_class.from_config(copy.deepcopy(config)).parameters()) > MOST_PARAMETERS:
            raise ValueError("it does not shrink")
    torch.manual_seed(0)
    model = model_class.from_config(config, dtype=torch.float32)
    for parameter in model.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
    model.config.use_cache = False  # as Trainer sets it
    return model.train()


def dataset(task):
    generator = torch.Generator().manual_seed(1)
    rows = [[*torch.randint(5, 100, (length,), generator=generator).tolist(), 2] for length in (11, 6, 17, 8)]
    labels = {
        "CausalLM": rows,
        "MaskedLM": [[token if place % 3 == 1 else -100 for place, token in enumerate(row)] for row in rows],
        "Seq2SeqLM": rows[::-1],
        "SequenceClassification": [0, 1, 1, 0],
    }[task]
    return [
        {"input_ids": row, "attention_mask": [1] * len(row), "labels": own}
        for row, own in zip(rows, labels, strict=True)
    ]


def collate(rows):
    def joined(key):
        values = [torch.tensor(row[key]) for row in rows]
        filling = -100 if key == "labels" else 0
        return torch.nn.utils.rnn.pad_sequence(values, True, filling) if values[0].ndim else torch.stack(values)

    return {key: joined(key) for key in rows[0]}


def oracle(model, data):
    return reference(model, data, 1.0, loss=lambda each, record: each(**collate([record])).loss)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("task", "kind"), ALL)
def test_the_architecture_is_exact_or_refused(tmp_path, capsys, record_property, task, kind):
    data, args = dataset(task), {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 1, "use_cpu": True}
    model = build(task, kind)
    expected = oracle(model, data)
    if not all(torch.equal(value, expected[name]) for name, value in oracle(model, data).items()):
        model.eval().train = lambda mode=True: model  # it is random in training in a way that has no setting
        expected = oracle(model, data)
    if kind in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[kind]):
            make_trainer(tmp_path, model, data, args=args, data_collator=collate).train()
        return
    trainer = make_trainer(tmp_path, model, data, args=args, data_collator=collate)
    trainer.train()
    path = " ".join(line for line in capsys.readouterr().err.splitlines() if "records " in line)
    record_property("path", path.rpartition("records go ")[2])
    is_listed = kind in IN_BATCHES and not (task == "SequenceClassification" and "t5" in kind)
    assert "is not the code of a library" not in path and (not is_listed or "go in batches" in path)
    assert_same({name: 4 * value for name, value in trainer.seen[0].items()}, expected, 2e-3)


@pytest.mark.slow
def test_the_count_is_the_one_that_the_manual_states():
    exact = sum(kind not in REFUSED for _, kind in ALL)
    words = " ".join((ROOT / "docs/models.md").read_text().split())
    assert f"trains {len(ALL)} at that size, and {exact} of those" in words
    assert set(IN_BATCHES) <= {kind for _, kind in ALL}
