"""Optimal paths, and the expansions around them."""
