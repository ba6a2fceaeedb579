"""Making and saving figures."""

import io
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from firedrake import COMM_WORLD
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from ...exceptions import InputError
from ...files import PathLike, write_atomically
from ...parallel.collectives import Comm, on_root

#: The resolution of saved pictures. Text is measured anew for each resolution, which is most of the time to draw.
DPI = 200


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4.5)) -> Axes:
    """`ax`, or the axes of a new figure of `size` inches. Without a display, matplotlib draws off screen by itself."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def escaped(text: str) -> str:
    """Escape `text`, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def _laid_out(figure: Figure) -> Bbox:
    """Fix the figure's layout, and return the part to save. For a tight box, Matplotlib would draw it twice."""
    figure.set_dpi(DPI)
    if (layout := figure.get_layout_engine()) is not None:
        layout.execute(figure)
        figure.set_layout_engine(None)
    return figure.get_tightbbox().padded(0.1)


def for_files() -> Any:
    """A context in which new figures have the resolution that they will be saved in."""
    return plt.rc_context({"figure.dpi": DPI})


def save(ax: Axes | Figure, path: PathLike, comm: Comm = COMM_WORLD) -> None:
    """Write the figure from one rank, in the format of the path's ending, and close it."""
    figure = ax if isinstance(ax, Figure) else ax.get_figure()
    assert isinstance(figure, Figure)

    def write() -> None:
        content = io.BytesIO()
        kind = Path(path).suffix[1:].lower()
        if kind not in figure.canvas.get_supported_filetypes():
            raise InputError(f"the name of a picture must end in .png, .pdf, .svg or the like, not {Path(path).name!r}")
        options: dict[str, Any] = {"bbox_inches": "tight"}
        if kind == "png":
            options = {"bbox_inches": _laid_out(figure), "pil_kwargs": {"compress_level": 3}}
        figure.savefig(content, format=kind, dpi=DPI, **options)
        write_atomically(path, content.getvalue())

    on_root(comm, write)
    plt.close(figure)
