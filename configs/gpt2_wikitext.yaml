# Fine-tune GPT-2 small on WikiText-2 at ε = 8. A record is a paragraph.
model_name_or_path: openai-community/gpt2
dataset_name: Salesforce/wikitext
dataset_config_name: wikitext-2-raw-v1
block_size: 512
num_records: 24000  # roughly; for --dry_run only

target_epsilon: 8
per_sample_max_grad_norm: 0.1

per_device_train_batch_size: 8
gradient_accumulation_steps: 64
num_train_epochs: 3
learning_rate: 5e-4
eval_strategy: epoch
save_strategy: epoch
logging_steps: 10
output_dir: runs/gpt2_wikitext
