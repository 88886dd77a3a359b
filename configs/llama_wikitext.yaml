# Pre-train a 134M Llama on WikiText-103 at ε = 8. To fine-tune instead, pass --model_name_or_path.
model_type: llama
config_overrides:
  hidden_size: 768
  intermediate_size: 2048
  num_hidden_layers: 12
  num_attention_heads: 12
tokenizer_name: openlm-research/open_llama_3b
dataset_name: Salesforce/wikitext
dataset_config_name: wikitext-103-raw-v1
block_size: 512
num_records: 1170000  # roughly; for --dry_run only

target_epsilon: 8
per_sample_max_grad_norm: 0.1

per_device_train_batch_size: 16
gradient_accumulation_steps: 128
num_train_epochs: 3
learning_rate: 5e-4
warmup_steps: 100
bf16: true
eval_strategy: epoch
save_strategy: epoch
logging_steps: 50
output_dir: runs/llama_wikitext
