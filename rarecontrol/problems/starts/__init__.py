"""Random starts, each the image of standard normals, so that a control can tilt it."""
