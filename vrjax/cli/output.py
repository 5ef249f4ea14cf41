"""Results on standard output, remarks on standard error, and files in a folder."""

import dataclasses
import functools
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from vrjax.cli.folder import Folder
from vrjax.cli.options import Text, option, switch, tell, warn_of_unused
from vrjax.errors import InputError
from vrjax.text.encoding import readable

Json = Annotated[bool, switch("--json", "Print one JSON object, in metres, radians and eV.", "Output")]
_output = functools.partial(option, group="Output")
Tables = Annotated[
    Text, _output("Also save tables to publish: any of csv, latex and hepdata, with commas.", "KINDS", "--tables")
]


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

    def folder(self, command: str, inputs: Iterable[Any], always: bool = True) -> Folder:
        """Without --out it is vrjax-COMMAND, or none unless the command `always` saves."""
        path = None if self.no_save else self.out or (Path(f"vrjax-{command}") if always else None)
        if path is None:
            warn_of_unused(
                "with --no-save" if self.no_save else "without --out", out=self.out, format=self.figure_format
            )
        return Folder(path, command, inputs, self.figure_format)

    def print(self, result: Any, **style: Any) -> None:
        """A report's flags are part of its text. Beside JSON they go to standard error."""
        report(result.to_dict(), result.describe(**style), self.as_json)
        for message in getattr(result, "flags", {}).values() if self.as_json else ():
            tell(f"warning: {message}")
