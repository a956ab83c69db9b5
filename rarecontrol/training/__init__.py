"""Losses, a small class each, and the Lightning module that minimises them."""
