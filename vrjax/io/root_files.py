"""ROOT histograms and UA9 event trees, through uproot."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vrjax.errors import InputError, import_extra
from vrjax.io.events import select
from vrjax.io.files import PathLike, is_root, read_start
from vrjax.measured.histogram import Window
from vrjax.text.quantities import unit_size

_EVENTS_AT_ONCE = 250_000
_UA9_TREE = "simpleEvent"


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[Any]:
    if not is_root(read_start(path, 8)):
        raise InputError(f"{path}: is not a ROOT file")
    uproot = import_extra("uproot", "root")
    try:
        # A Path, unlike a string, is never taken for a URL or split at a colon.
        with uproot.open(Path(path), array_cache=None, object_cache=None) as file:
            if os.path.getsize(path) < file.file.fEND:
                raise InputError(f"{path}: is truncated: it has {os.path.getsize(path)} of {file.file.fEND} bytes")
            yield file
    except InputError:
        raise
    except Exception as error:  # uproot and its decompressors raise many kinds
        raise InputError(f"{path}: is a damaged or truncated ROOT file ({type(error).__name__})") from error


def is_tree(found: Any) -> bool:
    return hasattr(found, "num_entries")


def list_contents(path: PathLike) -> list[dict[str, str]]:
    """The name, class and size of each object."""
    with opened(path) as file:
        return [
            {"name": name, "type": kind, "size": _size(file, name, kind)}
            for name, kind in file.classnames(cycle=False).items()
        ]


def _size(file: Any, name: str, kind: str) -> str:
    if re.match("TH[12][CSIFD]", kind):
        return " × ".join(f"{len(axis)} bins from {axis.low:g} to {axis.high:g}" for axis in file[name].axes)
    return f"{file[name].num_entries} events" if kind == "TTree" or "RNTuple" in kind else ""


def choose(file: Any, name: str | None, path: PathLike) -> Any:
    """The named object. Without a name, the UA9 tree or the only object."""
    names = file.keys(cycle=False)
    if name is None:
        matches = [_UA9_TREE] if _UA9_TREE in names else names
    else:
        matches = [name] if name in file else [each for each in names if each.lower() == name.lower()]
    if len(matches) != 1:
        problem = "choose an object with --histogram" if name is None else f"holds nothing named {name!r}"
        raise InputError(f"{path}: {problem}. It holds: {', '.join(names[:20]) or 'nothing'}")
    return file[matches[0]]


def histogram_arrays(
    found: Any, path: PathLike
) -> tuple[list[tuple[np.ndarray, float | None]], np.ndarray, np.ndarray]:
    """Each axis's edges with the size of the unit in its title, the counts, and their variances."""
    kind = getattr(found, "classname", "folder")
    if not re.match("TH[12][CSIFD]", kind):
        raise InputError(f"{path}: that object is a {kind}, not a 1-D or 2-D histogram or a tree")
    axes = []
    for axis in found.axes:
        unit = re.search(r"[\[(]([^\[(]*)[\])]\s*$", axis.member("fTitle"))
        size = unit and unit_size(unit[1].replace("#", ""), "angle")
        if unit and not size and unit_size(unit[1].replace("#", ""), "length"):
            raise InputError(f"{path}: the histogram's axis {axis.member('fTitle')!r} is not an angle")
        axes.append((np.asarray(axis.edges(), float), size))
    return axes, np.asarray(found.values(), float), np.asarray(found.variances(), float)


def tree_events(tree: Any, path: PathLike, size: float | None, window: Window | None) -> Iterator[np.ndarray]:
    """Chunks of the selected deflections of single tracks. The angles are leaves of `Tracks`, or branches."""
    names = tree.keys()

    def branch_of(leaf: str) -> str | None:
        own = [name for name in names if re.search(rf"(^|[./_]){leaf}$", name)]
        return own[0] if own else None

    incoming, outgoing, single = map(branch_of, ("thetaIn_x", "thetaOut_x", "SingleTrack"))
    wrong_tree = InputError(f"{path}: the tree has no thetaIn_x and thetaOut_x, in a branch 'Tracks' or on their own")
    if not (incoming and outgoing) and "Tracks" not in names:
        raise wrong_tree
    for start in range(0, tree.num_entries, _EVENTS_AT_ONCE):

        def read(name: str, start: int = start) -> np.ndarray:
            return tree[name].array(entry_start=start, entry_stop=start + _EVENTS_AT_ONCE, library="np")

        tracks: Any = (
            {"thetaIn_x": read(incoming), "thetaOut_x": read(outgoing)} if incoming and outgoing else read("Tracks")
        )
        try:
            before, after = (np.asarray(tracks[leaf], float) * (size or 1.0) for leaf in ("thetaIn_x", "thetaOut_x"))
        except (KeyError, IndexError, ValueError):
            raise wrong_tree from None
        keep = read(single) == 1 if single else slice(None)
        yield select(before[keep], (after - before)[keep], window, path)
