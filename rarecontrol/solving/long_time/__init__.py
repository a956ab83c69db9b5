"""Mean times that are too long to wait for: wells, the rates between them, and their sum."""
