"""Splitting: paths multiply where they are likely to pay, and are thinned out elsewhere."""
