"""The paths that make up a quantity."""
