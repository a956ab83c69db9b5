"""Each method has one colour, in every plot."""

import zlib

from matplotlib import colormaps

_COLOURS = {
    "naive": "tab:gray",
    "g1": "tab:blue",
    "g2": "tab:orange",
    "g2_twisted": "tab:green",
    "g3": "tab:purple",
    "mixture": "tab:cyan",
    "neural": "tab:red",
    "optimal": "black",
}


def colour(method: str) -> str | tuple[float, float, float, float]:
    return _COLOURS.get(method) or colormaps["Dark2"](zlib.crc32(method.encode()) % 8)
