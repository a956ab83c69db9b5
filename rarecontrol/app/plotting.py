"""What all plots share. Figures are built without pyplot, so no window or global state is used."""

import io
import zlib

from matplotlib import colormaps
from matplotlib.figure import Figure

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


def literal(text: str) -> str:
    """A user's name for a label, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def canvas(width: float, height: float, title: str = "") -> Figure:
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    if title:
        figure.suptitle(literal(title))
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
