"""The private step, and the layouts that share it out over processes."""
