"""Results on standard output, remarks on standard error, and files in a folder."""

import contextlib
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from vrjax.errors import InputError
from vrjax.text.encoding import readable
from vrjax.text.quantities import printable, show


def tell(message: str) -> None:
    print(readable(printable(message), sys.stderr), file=sys.stderr)


def quantity_table(values: dict[str, Any]) -> str:
    from vrjax.text.tables import text_table

    rows = [
        [name.replace("_", " "), value if isinstance(value, str) else show(name, value)]
        for name, value in values.items()
        if value is not None
    ]
    return text_table(["quantity", "value"], rows)


def report(record: dict[str, Any], text: str, as_json: bool) -> None:
    from vrjax.io.files import to_json

    try:
        print(to_json(record) if as_json else readable(text, sys.stdout), flush=True)
    except OSError as error:
        # Otherwise Python tries the same write again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"standard output cannot be written ({error.strerror})") from None


class Folder:
    """Where a command saves. It is checked before the work starts, and never overwrites an input."""

    def __init__(self, path: Path | None, inputs: Iterable[Any] = ()) -> None:
        self.path = path
        self.inputs = [each for each in inputs if each is not None]
        if path is not None:
            nearest = next(each for each in (path.absolute(), *path.absolute().parents) if os.path.exists(each))
            if not nearest.is_dir() or not os.access(nearest, os.W_OK):
                raise InputError(f"--out: {nearest} is not a folder that can be written")

    def __bool__(self) -> bool:
        return self.path is not None

    def file(self, name: str) -> Path:
        from vrjax.io.files import protect_inputs

        path = (self.path or Path()) / name
        protect_inputs([path], self.inputs)
        return path

    def clear(self, *names: str) -> None:
        """Remove an earlier run's figures, which must not stand beside new results."""
        for name in names:
            with contextlib.suppress(InputError, OSError):
                self.file(name).unlink()

    def save_json(self, name: str, record: dict[str, Any]) -> None:
        from vrjax.io.files import write_json

        write_json(self.file(name), record)
        self.clear(Path(name).with_suffix(".png").name)
        tell(f"saved {self.file(name)}")

    def save_columns(self, name: str, columns: dict[str, Any]) -> None:
        from vrjax.io.files import write_columns
        from vrjax.io.records import FORMAT

        write_columns(self.file(name), f"vrjax {Path(name).stem}, format {FORMAT}", columns)
        tell(f"saved {self.file(name)}")

    def save_figure(self, name: str, figure: Any) -> None:
        from vrjax.plots.common import save_figure

        save_figure(figure, self.file(name))
        tell(f"saved {self.file(name)}")
