"""Neural controls: the paths that they learn from, their losses, and their updates."""
