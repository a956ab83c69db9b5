"""Hydra configs, installed as rarecontrol.conf."""
