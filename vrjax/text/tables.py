"""Aligned tables in which users' text stays text."""

import io
from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from vrjax.text.quantities import printable, show


def text_table(header: list[str], rows: list[list[str]]) -> str:
    table = Table(*header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, title in zip(table.columns, header, strict=True):
        column.header = Text(printable(title))
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    text = io.StringIO()
    Console(file=text, width=1000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def quantity_table(values: Mapping[str, Any]) -> str:
    """Each number in the unit that its name implies. None is left out."""
    rows = [
        [name.replace("_", " "), value if isinstance(value, str) else show(name, value)]
        for name, value in values.items()
        if value is not None
    ]
    return text_table(["quantity", "value"], rows)
