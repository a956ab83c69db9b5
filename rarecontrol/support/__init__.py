"""Tools that know nothing of SDEs. Every other part may import them."""
