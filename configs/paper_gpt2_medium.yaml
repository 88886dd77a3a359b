# The FlashDP paper's GPT-2 medium, data parallel. Launch with accelerate/multi_gpu.yaml.
# The model's size, the length and the micro-batch are the paper's. The other settings are ours.
model_type: gpt2
config_overrides:
  n_embd: 1024
  n_layer: 24
  n_head: 16
tokenizer_name: openai-community/gpt2
dataset_name: Salesforce/wikitext
dataset_config_name: wikitext-103-raw-v1
join_documents: true
block_size: 1024
num_records: 115000  # roughly; for --dry_run only
num_processes: 4  # for --dry_run only

target_epsilon: 8
per_sample_max_grad_norm: 0.1

per_device_train_batch_size: 4
gradient_accumulation_steps: 32
num_train_epochs: 1
learning_rate: 3e-4
bf16: true
eval_strategy: epoch
save_strategy: epoch
logging_steps: 10
output_dir: runs/paper_gpt2_medium
