"""Who holds what? The layouts that share a step out over processes."""
