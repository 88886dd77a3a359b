"""Accounting, sampling, secret randomness and the ledger. No module here imports another, or transformers."""
