"""Where a command saves. It holds one run's files, and nothing but what vrjax wrote is ever replaced or removed."""

import contextlib
import functools
import itertools
import json
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from vrjax.cli.options import Text, tell, warn_of_unused
from vrjax.errors import InputError

FIGURE_FORMATS = ("png", "pdf", "svg")
LIST = ".vrjax.json"  # by command, the checksum of each file that its last run here wrote
_OWN_START = re.compile(rb'# vrjax |\{\s+"format": \d+,\s+"kind": ')


class Folder:
    """It is checked before the work starts, and never overwrites an input. With no `path`, nothing is saved.

    A run replaces the files of the last one with the same `run` name.
    """

    def __init__(self, path: Path | None, run: str, inputs: Iterable[Any] = (), figure_format: Text = None) -> None:
        self.path = path
        self.run = run
        self.inputs = [each for each in inputs if each is not None]
        self.figure_format = (figure_format or "png").lower()
        self._written: dict[str, str] = {}
        if self.figure_format not in FIGURE_FORMATS:
            raise InputError(f"--format must be png, pdf or svg, not {figure_format!r}")
        if path is not None:
            nearest = next(each for each in (path.absolute(), *path.absolute().parents) if os.path.exists(each))
            if not nearest.is_dir() or not os.access(nearest, os.W_OK):
                raise InputError(f"--out: {nearest} is not a folder that can be written")
        self._is_from_before_the_list = path == Path(f"vrjax-{run}") and not Path(f"vrjax-{run}", LIST).exists()

    def file(self, name: str) -> Path:
        from vrjax.io.files import protect_inputs

        path = (self.path or Path()) / name
        protect_inputs([path], self.inputs)
        return path

    def _listed(self) -> dict[str, dict[str, str]]:
        """A list that is lost or damaged names nothing, so nothing is removed."""
        with contextlib.suppress(OSError, ValueError, AttributeError, TypeError):
            return {run: dict(files) for run, files in json.loads(self.file(LIST).read_bytes()).items()}
        return {}

    def _is_free(self, name: str) -> bool:
        """Whether nothing has this name, or a file that is still as vrjax wrote it."""
        from vrjax.io.files import read_start, sha256_of

        path, listed = self.file(name), self._listed()
        if not path.is_file():
            return not os.path.lexists(path)
        if checksums := [files[name] for files in listed.values() if name in files]:
            return sha256_of(path) in checksums
        return self._is_from_before_the_list or bool(_OWN_START.match(read_start(path, 100)))

    def _free_name(self, name: str) -> str:
        stem, ending = os.path.splitext(name)
        numbered = (f"{stem}-{number}{ending}" for number in itertools.count(2))
        free = next(filter(self._is_free, itertools.chain([name], numbered)))
        if free != name:
            tell(f"warning: {self.file(name)} is not as vrjax wrote it, so it is kept. This run's is {self.file(free)}")
        return free

    @contextlib.contextmanager
    def _own_files(self) -> Iterator[dict[str, str]]:
        """This run's entry in the list, which is saved afterwards."""
        from vrjax.io.files import locked, write_json

        with locked(self.file(LIST)):
            listed = self._listed()
            yield listed.setdefault(self.run, {})
            write_json(self.file(LIST), listed)

    def remove_earlier(self) -> None:
        """What the last run wrote and this one has not, unless it has been edited or is an input."""
        if not self._listed().get(self.run, {}).keys() - self._written.keys():
            return
        with self._own_files() as files:
            for name in files.keys() - self._written.keys():
                with contextlib.suppress(InputError, OSError):
                    path = self.file(name)
                    if path.resolve().is_relative_to(self.file("").resolve()) and self._is_free(name):
                        path.unlink(missing_ok=True)
                        del files[name]
                        for folder in Path(name).parents[:-1]:
                            self.file(str(folder)).rmdir()  # which fails unless it is empty

    def _write(self, name: str, write: Callable[[Path], object]) -> Path:
        from vrjax.io.files import sha256_of

        name = self._free_name(name)
        write(self.file(name))
        self._written[name] = sha256_of(self.file(name))
        with self._own_files() as files:
            files[name] = self._written[name]
        self.remove_earlier()  # only now, so that a run which can save nothing loses nothing
        return self.file(name)

    def save(self, name: str, write: Callable[[Path], object]) -> None:
        if self.path:
            tell(f"saved {self._write(name, write)}")

    def save_columns(self, stem: str, columns: Callable[[], dict[str, Any]]) -> None:
        from vrjax.io.files import write_columns
        from vrjax.io.records import FORMAT

        self.save(f"{stem}.csv", lambda path: write_columns(path, f"vrjax {stem}, format {FORMAT}", columns()))

    def save_figure(self, stem: str, draw: Callable[[], Any]) -> None:
        def write(path: Path) -> None:
            from vrjax.plots.common import save_figure

            save_figure(draw(), path)

        self.save(f"{stem}.{self.figure_format}", write)

    def table_formats(self, typed: Text) -> list[str]:
        from vrjax.io.publish import check_formats

        if not self.path:
            warn_of_unused("with --no-save", tables=typed)
        return check_formats(typed.split(",")) if typed else []

    def save_tables(self, result: Any, formats: list[str]) -> None:
        from vrjax.io.files import write_bytes

        if self.path and formats:
            with tempfile.TemporaryDirectory() as scratch:
                made = result.save_tables(Path(scratch, "tables"), formats)
                contents = {each.relative_to(scratch).as_posix(): each.read_bytes() for each in made}
            for name, content in contents.items():
                self._write(name, functools.partial(write_bytes, content=content))
            tell(f"saved {len(contents)} files in {self.path / 'tables'}")

    def save_result(self, result: Any, figure: str | None = None) -> None:
        """Its JSON and its figure, which are named for its kind."""
        self.save(f"{result.kind}.json", result.save)
        self.save_figure(figure or result.kind, result.plot)
