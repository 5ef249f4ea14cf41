"""Aligned tables in which users' text stays text."""

import io

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from vrjax.text.quantities import printable


def text_table(header: list[str], rows: list[list[str]]) -> str:
    table = Table(*header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, title in zip(table.columns, header, strict=True):
        column.header = Text(printable(title))
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    text = io.StringIO()
    Console(file=text, width=1000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
