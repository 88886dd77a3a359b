# The FlashDP paper's Llama 7B in four pipeline stages. Launch with accelerate/pipeline_4stage.yaml.
# The model's size, the length and the stages are the paper's. The other settings are ours.
model_type: llama
config_overrides:
  hidden_size: 4096
  intermediate_size: 11008
  num_hidden_layers: 32
  num_attention_heads: 32
tokenizer_name: openlm-research/open_llama_7b
pipeline_stages: 4
dataset_name: Salesforce/wikitext
dataset_config_name: wikitext-103-raw-v1
join_documents: true
block_size: 2048
num_records: 57500  # roughly; for --dry_run only
num_processes: 4  # for --dry_run only

target_epsilon: 8
per_sample_max_grad_norm: 0.1

per_device_train_batch_size: 1
gradient_accumulation_steps: 256
gradient_checkpointing: true
num_train_epochs: 1
learning_rate: 3e-4
bf16: true
eval_strategy: epoch
save_strategy: epoch
logging_steps: 10
output_dir: runs/paper_llama_7b
