"""What a program can depend on. `python -m tests.released.interface > FILE` records it at a release."""

import inspect
import json
import os
import tempfile

import numpy as np
import typer

import vrjax as vr
from tests.support import gaussian_histogram, run_json
from vrjax.cli import app

COMMANDS = (
    "fit --no-save --intervals",
    "predict --radius 10m --length 2mm --beyond 5urad",
    "trajectory --radius 5m --no-save --points 10",
    "peak histogram.txt --no-save",
    "scan --axis radius=2m,5m",
    "design --beyond 5urad --no-save",
    "track --radius 5m --length 0.3mm --count 100 --no-save",
    "predict --scattering --radius 3m --length 0.2mm --beyond 5urad",
    "map --radius 3m --length 0.2mm --no-save",
)


def _shown(default):
    """A module's repr has its path, which differs between installs."""
    return default.__name__ if inspect.ismodule(default) else repr(default)


def _arguments(function):
    return [
        [each.name, each.kind.name, "required" if each.default is each.empty else _shown(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def names():
    """For each exported function, class and method: its module and its arguments."""
    exported = {name: getattr(vr, name) for name in vr.__all__}
    exported |= {f"asymptotic.{name}": getattr(vr.asymptotic, name) for name in vr.asymptotic.__all__}
    found = {}
    for name, each in exported.items():
        if not callable(each):
            continue
        is_exception = inspect.isclass(each) and issubclass(each, Exception)
        found[name] = {"module": each.__module__, "arguments": [] if is_exception else _arguments(each)}
        for member in dir(each) if inspect.isclass(each) and not is_exception else ():
            if not member.startswith("_"):
                value = getattr(each, member)
                found[f"{name}.{member}"] = {"arguments": _arguments(value) if inspect.isroutine(value) else []}
    return found | {f"units.{name}": {"arguments": []} for name in vars(vr.units) if not name.startswith("_")}


def options():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(word for each in command.params for word in each.opts + each.secondary_opts if word[0] == "-")
        for name, command in commands.items()
    }


def _key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in _key_paths(item, prefix)}
    items = value.items() if isinstance(value, dict) else ()
    return {path for key, item in items for path in (prefix + key, *_key_paths(item, f"{prefix}{key}/"))}


def json_keys(command):
    """It writes in the working folder."""
    edges, counts = gaussian_histogram(-14, 7)
    np.savetxt("histogram.txt", np.column_stack([edges[1:] - 0.5, counts]), header="angle [urad]  counts")
    return sorted(_key_paths(run_json(command)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        record = {"names": names(), "options": options(), "keys": {each: json_keys(each) for each in COMMANDS}}
    parts = [",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) for part in record.values()]
    print("{\n" + ",\n".join(f' "{name}": {{\n{part}\n }}' for name, part in zip(record, parts, strict=True)) + "\n}")
