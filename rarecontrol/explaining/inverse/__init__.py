"""The level, or the number, at which a quantity has a given value."""
