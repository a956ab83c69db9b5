"""The command: Hydra, run folders, tables, plots and reports."""
