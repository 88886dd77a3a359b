"""Per-record losses, per-record gradients and their clipping. Nothing here knows Trainer."""
