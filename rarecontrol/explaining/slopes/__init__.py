"""The slopes of log A in the parameters of a problem."""
