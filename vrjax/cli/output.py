"""Results on standard output, remarks on standard error, and files in a folder."""

import contextlib
import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

from vrjax.cli.options import Text, option, switch, warn_of_unused
from vrjax.errors import InputError
from vrjax.text.encoding import readable
from vrjax.text.quantities import printable

FIGURE_FORMATS = ("png", "pdf", "svg")
Json = Annotated[bool, switch("--json", "Print one JSON object, in metres, radians and eV.", "Output")]
_output = functools.partial(option, group="Output")
Tables = Annotated[
    Text, _output("Also save tables to publish: any of csv, latex and hepdata, with commas.", "KINDS", "--tables")
]


def tell(message: str) -> None:
    print(readable(printable(message), sys.stderr), file=sys.stderr)


def report(record: dict[str, Any], text: str, as_json: bool) -> None:
    from vrjax.io.files import to_json

    try:
        print(to_json(record) if as_json else readable(text, sys.stdout), flush=True)
    except OSError as error:
        # Otherwise Python tries the same write again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"standard output cannot be written ({error.strerror})") from None


@dataclasses.dataclass(frozen=True)
class Output:
    """As typed."""

    out: Annotated[Path | None, _output("Save results and figures in this folder.", "DIR")] = None
    no_save: Annotated[bool, switch("--no-save", "Save no files.", "Output")] = False
    figure_format: Annotated[Text, _output("Of the figures: png (the default), pdf or svg.", "KIND", "--format")] = None
    as_json: Json = False
    no_cache: Annotated[
        bool, switch("--no-cache", "Keep no compiled programs. So does VRJAX_NO_CACHE=1.", "Output")
    ] = False

    def folder(self, usual: str | None, inputs: Iterable[Any]) -> "Folder":
        path = None if self.no_save else self.out or (Path(usual) if usual else None)
        if path is None:
            warn_of_unused(
                "with --no-save" if self.no_save else "without --out", out=self.out, format=self.figure_format
            )
        return Folder(path, inputs, self.figure_format)

    def print(self, result: Any, **style: Any) -> None:
        """A report's flags are part of its text. Beside JSON they go to standard error."""
        report(result.to_dict(), result.describe(**style), self.as_json)
        for message in getattr(result, "flags", {}).values() if self.as_json else ():
            tell(f"warning: {message}")


class Folder:
    """Where a command saves, if anywhere. It is checked before the work starts, and never overwrites an input."""

    def __init__(self, path: Path | None, inputs: Iterable[Any] = (), figure_format: Text = None) -> None:
        self.path = path
        self.inputs = [each for each in inputs if each is not None]
        self.figure_format = (figure_format or "png").lower()
        if self.figure_format not in FIGURE_FORMATS:
            raise InputError(f"--format must be png, pdf or svg, not {figure_format!r}")
        if path is not None:
            nearest = next(each for each in (path.absolute(), *path.absolute().parents) if os.path.exists(each))
            if not nearest.is_dir() or not os.access(nearest, os.W_OK):
                raise InputError(f"--out: {nearest} is not a folder that can be written")

    def file(self, name: str) -> Path:
        from vrjax.io.files import protect_inputs

        path = (self.path or Path()) / name
        protect_inputs([path], self.inputs)
        return path

    def clear_figures(self, stem: str) -> None:
        """An earlier run's must not stand beside new results."""
        for ending in FIGURE_FORMATS if self.path else ():
            with contextlib.suppress(InputError, OSError):
                self.file(f"{stem}.{ending}").unlink()

    def save(self, name: str, write: Callable[[Path], object]) -> None:
        if self.path:
            write(self.file(name))
            tell(f"saved {self.file(name)}")

    def save_columns(self, stem: str, columns: Callable[[], dict[str, Any]]) -> None:
        from vrjax.io.files import write_columns
        from vrjax.io.records import FORMAT

        self.save(f"{stem}.csv", lambda path: write_columns(path, f"vrjax {stem}, format {FORMAT}", columns()))

    def save_figure(self, stem: str, draw: Callable[[], Any]) -> None:
        def write(path: Path) -> None:
            from vrjax.plots.common import save_figure

            save_figure(draw(), path)

        self.clear_figures(stem)
        self.save(f"{stem}.{self.figure_format}", write)

    def table_formats(self, typed: Text) -> list[str]:
        from vrjax.io.publish import check_formats

        if not self.path:
            warn_of_unused("with --no-save", tables=typed)
        return check_formats(typed.split(",")) if typed else []

    def save_tables(self, result: Any, formats: list[str]) -> None:
        if self.path and formats:
            tell(f"saved {len(result.save_tables(self.path / 'tables', formats))} files in {self.path / 'tables'}")

    def save_result(self, result: Any, figure: str | None = None) -> None:
        """Its JSON and its figure, which are named for its kind."""
        self.save(f"{result.kind}.json", result.save)
        self.save_figure(figure or result.kind, result.plot)
