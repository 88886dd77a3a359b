"""What has been spent? The budget, the account, the stored files, the report and the model card."""
