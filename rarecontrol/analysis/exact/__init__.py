"""Values and second moments without sampling."""
