"""How good a control is: its HJB residual, its true second moment, and exact values."""
