"""What tilts one step, behind one small interface."""
