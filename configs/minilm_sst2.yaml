# A sentiment classifier on GLUE's SST-2 at ε = 3. Pass --train_file and --validation_file.
# Every training setting but the length is automatic. docs/tuning.md has its score.
task: classification
model_name_or_path: sentence-transformers/all-MiniLM-L6-v2
train_file: train.tsv
validation_file: dev.tsv
text_column: sentence
labels: {0: negative, 1: positive}
num_records: 67349  # for --dry_run only

target_epsilon: 3
num_train_epochs: 1
output_dir: runs/minilm_sst2
