"""Instantons of paths that stop: over exit points and exit times."""
