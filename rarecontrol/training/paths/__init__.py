"""Where training draws its paths."""
