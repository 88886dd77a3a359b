# A classifier that protects each person with all their texts. Pass --train_file, and your own --labels.
# The file has the columns person, text and label. The training settings are automatic.
task: classification
model_name_or_path: sentence-transformers/all-MiniLM-L6-v2
train_file: messages.csv
labels: [routine, urgent]
num_records: 10000  # people, for --dry_run only

target_epsilon: 8
privacy_unit_column: person
max_records_per_unit: 4
output_dir: runs/user_level_classifier
