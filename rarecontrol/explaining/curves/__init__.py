"""A probability against its level or its horizon."""
