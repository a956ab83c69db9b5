"""The SDE, the quantities asked of it, and the named examples."""
