"""The least action over paths of any duration."""
