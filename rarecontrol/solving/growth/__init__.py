"""Growth rates, from populations of particles."""
