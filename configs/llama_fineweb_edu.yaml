# Pre-train a 134M Llama on FineWeb-Edu at ε = 8.
model_type: llama
config_overrides:
  hidden_size: 768
  intermediate_size: 2048
  num_hidden_layers: 12
  num_attention_heads: 12
tokenizer_name: openlm-research/open_llama_3b
dataset_name: HuggingFaceFW/fineweb-edu
dataset_config_name: sample-10BT
streaming: true
join_documents: true
# FineWeb-Edu has no validation split, and evaluation data is never cut from the training data.
validation_dataset_name: Salesforce/wikitext
validation_dataset_config_name: wikitext-103-raw-v1
block_size: 1024
num_records: 10000000  # roughly; for --dry_run only

target_epsilon: 8
per_sample_max_grad_norm: 0.1

per_device_train_batch_size: 16
gradient_accumulation_steps: 256
max_steps: 2500
learning_rate: 6e-4
warmup_steps: 100
bf16: true
eval_strategy: steps
eval_steps: 250
save_steps: 500
logging_steps: 50
output_dir: runs/llama_fineweb_edu
