"""The look that all pictures share. Nothing here touches pyplot or matplotlib's settings."""

import io
import os
import warnings
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#666666"
_DPI = 110


def new_figure(width: float, height: float, *, constrained: bool = True) -> Figure:
    """An empty figure of this size in inches. Laid out by hand, it draws twice as fast."""
    figure = Figure(
        figsize=(width, height), dpi=_DPI, layout="constrained" if constrained else None
    )
    FigureCanvasAgg(figure)
    return figure


def pixels(figure: Figure) -> np.ndarray:
    """Render the figure, as rows by columns by red, green, blue and alpha."""
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes, which is plain enough.
        warnings.filterwarnings("ignore", message=r"Glyph \d+ .*missing|Matplotlib currently does")
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def png(image: np.ndarray) -> bytes:
    """Encode pixels. Packing them harder would take three times as long, to save a quarter."""
    stream = io.BytesIO()
    imsave(stream, image, format="png", origin="upper", dpi=_DPI, pil_kwargs={"compress_level": 1})
    return stream.getvalue()


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure as a PNG file."""
    Path(path).write_bytes(png(pixels(figure)))


def literal(text: str) -> str:
    """Users' text as a label: on one line, and never read as mathematics."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return printable.replace("$", r"\$")
