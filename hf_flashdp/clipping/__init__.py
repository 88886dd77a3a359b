"""Per-record gradients and their bounds."""
