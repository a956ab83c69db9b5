"""Figures are built without pyplot, so no window or global state is used."""

import io

from matplotlib.figure import Figure


class _Shown(Figure):
    """A notebook shows it without pyplot's backend."""

    def _repr_png_(self) -> bytes:
        return png(self)


def literal(text: str) -> str:
    """A user's name for a label, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def canvas(width: float, height: float, title: str = "") -> Figure:
    figure = _Shown(figsize=(width, height), dpi=110, layout="constrained")
    if title:
        figure.suptitle(literal(title))
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
