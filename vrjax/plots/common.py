"""What every figure shares."""

from pathlib import Path

from matplotlib.figure import Figure

from vrjax.io.files import PathLike, atomic_write
from vrjax.quantities import field_unit, printable


def new_figure(width: float = 6.4, height: float = 4.4) -> Figure:
    return Figure((width, height), layout="constrained")


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:], dpi=120)


def literal(text: str) -> str:
    """Users' text, so that Matplotlib neither reads it as mathematics nor drops it from a legend."""
    text = printable(text).replace("$", r"\$")
    return (" " if text.startswith("_") else "") + (text if len(text) <= 70 else "…" + text[-69:])


def label(name: str) -> str:
    unit = field_unit(name)[0]
    words = f"d({name[2:].replace('_by_', ')/d(')})" if name.startswith("d_") and "_by_" in name else name
    return literal(words.replace("_", " ") + (f" [{unit}]" if unit else ""))
