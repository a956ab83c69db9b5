"""One path loop for every control and quantity, and the statistics of its weights."""
