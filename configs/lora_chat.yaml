# A chat model that learns the assistant's turns, with LoRA. Pass --train_file.
# Each line of the file is {"messages": [{"role": ..., "content": ...}, ...]}. The other settings are automatic.
model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
train_file: chats.jsonl
messages_column: messages
block_size: 512
num_records: 10000  # for --dry_run only

target_epsilon: 8
auto_settings: true
lora_r: 16
num_train_epochs: 3
output_dir: runs/lora_chat
