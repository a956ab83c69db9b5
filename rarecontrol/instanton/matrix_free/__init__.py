"""Instantons as points in the space of all the normals of a path, found by products alone."""
