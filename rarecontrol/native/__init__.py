"""Loops over steps, run outside Python: one step is traced, and a small interpreter repeats it."""
