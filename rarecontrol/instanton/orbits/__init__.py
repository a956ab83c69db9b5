"""The instantons of a growth rate: rest points and loops, and the expansions around them."""
