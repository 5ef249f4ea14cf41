"""What every command shares: grouped options, float64 and the cache."""

import contextlib
import dataclasses
import functools
import inspect
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

from typer.core import TyperCommand

from vrjax.cli.cache import compilation_cache
from vrjax.cli.waiting import telling_of_waits
from vrjax.errors import InputError, warn_of_data

Run = Callable[..., None]
_WORK = {
    "fit": "reading the data and searching for the minimum",
    "design": "evaluating crystals",
    "measure": "reading and aligning the events",
    "peak": "reading the events",
    "track": "tracking",
    "scan": "filling the grid",
}


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """The last of a repeated option wins, which must not happen in silence."""
        for each, count in Counter(self.make_parser(ctx).parse_args(list(args))[2]).items():
            if count > 1 and not each.multiple and not getattr(each, "is_flag", False):
                if each.name == "model":
                    raise InputError("--model is given twice. Only `vrjax fit` compares several")
                warn_of_data(f"{each.opts[0]} is given {count} times, and only the last is used")
        return super().parse_args(ctx, args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[Any]] = {"Arguments": [], "Options": []}
        for each in self.get_params(ctx):
            if (record := each.get_help_record(ctx)) and each.name not in getattr(self.callback, "unused", ()):
                usual = "Arguments" if each.param_type_name == "argument" else "Options"
                groups.setdefault(getattr(each, "rich_help_panel", None) or usual, []).append(record)
        for title, records in filter(all, groups.items()):
            with formatter.section(title):
                formatter.write_dl(records)


def command(*unused: str) -> Callable[[Run], Run]:
    """An argument that is a dataclass becomes the options in its fields. The help leaves out the `unused` ones."""

    def with_options(function: Run) -> Run:
        parameters = inspect.signature(function).parameters
        groups: dict[str, Any] = {
            name: each.annotation for name, each in parameters.items() if dataclasses.is_dataclass(each.annotation)
        }
        shared = {
            each.name: (name, each)
            for name, group in groups.items()
            for each in dataclasses.fields(group)
            if each.name not in parameters
        }
        options = [each for name, each in parameters.items() if name not in groups] + [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=each.type)
            for name, (_, each) in shared.items()
        ]

        work = f"compiling, or {_WORK.get(function.__name__, 'computing')}"

        @functools.wraps(function)
        def run(**given: Any) -> None:
            for name, group in groups.items():
                given[name] = group(**{key: given.pop(key) for key, (owner, _) in shared.items() if owner == name})
            import jax

            is_kept = not given["output"].no_cache
            # A caller that has redirected standard error is not a person waiting.
            waits = telling_of_waits(work) if sys.stderr is sys.__stderr__ else contextlib.nullcontext()
            with jax.enable_x64(True), compilation_cache(is_kept), waits:
                function(**given)

        vars(run).update(__signature__=inspect.Signature(options), unused=unused)
        run.__annotations__ = {each.name: each.annotation for each in options}
        return run

    return with_options
