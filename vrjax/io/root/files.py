"""ROOT files through uproot: finding an object, and reading histograms and graphs."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vrjax.errors import InputError, import_extra, warn_of_data
from vrjax.io.files import PathLike
from vrjax.io.formats import Format, format_of
from vrjax.io.reading import EVENT_COLUMNS, Binned, Reading
from vrjax.io.records import Report, versioned
from vrjax.io.tables.documents import Document, rows_to_text
from vrjax.io.tables.headers import Names, classify, is_unit, split_unit, with_unit
from vrjax.text.quantities import unit_size
from vrjax.text.tables import text_table

_HISTOGRAM = "TH[12][CSILFD]"
_LISTED = ["name", "type", "size"]
_PLANES = {"x": r"horizontal|[_ ]\{?x\b", "y": r"vertical|[_ ]\{?y\b"}
_MUCH_OVERFLOW = 0.2
_UA9_TREE = "simpleEvent"


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[Any]:
    if format_of(path) is not Format.ROOT:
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
    except Warning:
        raise
    except (uproot.DeserializationError, NotImplementedError) as error:
        raise InputError(f"{path}: uproot cannot read this object ({type(error).__name__})") from error
    except Exception as error:  # uproot and its decompressors raise many kinds
        raise InputError(f"{path}: is a damaged or truncated ROOT file ({type(error).__name__})") from error


def is_tree(found: Any) -> bool:
    return hasattr(found, "num_entries")


class Contents(Report):
    """The name, class and size of each object in a file."""

    kind = "contents"

    def __init__(self, path: PathLike) -> None:
        with opened(path) as file:
            self.rows = [[name, kind, _size(file, name, kind)] for name, kind in file.classnames(cycle=False).items()]

    def to_dict(self) -> dict[str, Any]:
        return versioned(self.kind, {"contents": [dict(zip(_LISTED, row, strict=True)) for row in self.rows]})

    def describe(self) -> str:
        return text_table(_LISTED, self.rows)


def _size(file: Any, name: str, kind: str) -> str:
    if re.match(_HISTOGRAM, kind):
        return " × ".join(f"{len(axis)} bins from {axis.low:g} to {axis.high:g}" for axis in file[name].axes)
    return f"{file[name].num_entries} events" if kind == "TTree" or "RNTuple" in kind else ""


def choose(file: Any, name: str | None, path: PathLike) -> Any:
    """The named object. Without a name, the UA9 tree or the only object."""
    kinds = {each: kind for each, kind in file.classnames(cycle=False).items() if not kind.startswith("TDirectory")}
    if name is None:
        matches = [_UA9_TREE] if _UA9_TREE in kinds else list(kinds)
    elif name.partition(";")[0] in kinds and name in file:
        matches = [name]
    else:
        wanted = name.lower().strip("/")
        matches = [each for each in kinds if wanted in (each.lower(), *each.lower().split("/"))]
    if len(matches) != 1:
        problem = "choose an object with --histogram" if name is None or matches else f"holds nothing named {name!r}"
        raise InputError(f"{path}: {problem}. It holds: {', '.join(list(kinds)[:20]) or 'nothing'}")
    kind = kinds[matches[0].partition(";")[0]]
    if kind in ("TCanvas", "TPad"):
        raise InputError(
            f"{path}: {matches[0]} is a {kind}, which uproot cannot open. In ROOT, write what it shows to a file"
        )
    return file[matches[0]]


def is_graph(found: Any) -> bool:
    return getattr(found, "classname", "") in ("TGraph", "TGraphErrors", "TGraphAsymmErrors")


def is_histogram(found: Any) -> bool:
    return hasattr(found, "axes") and hasattr(found, "values")


def _title_of(axis: Any) -> str:
    return str(axis.member("fTitle") if hasattr(axis, "member") else getattr(axis, "label", "") or "")


def _axis_unit(title: str, source: str) -> float | None:
    unit = split_unit(title)[1]
    size = unit_size(unit, "angle")
    if size is None and (is_unit(unit) or re.search(r"rad\b", title, re.I)):
        raise InputError(f"{source}: the histogram's axis {title!r} is not an angle in a known unit")
    return size


def _check_pairing(titles: list[str], source: str) -> None:
    """A file often has every pairing of the two planes' angles, and only one of them is the map."""
    planes = [
        {plane for plane, words in _PLANES.items() if re.search(words, split_unit(title)[0], re.I)} for title in titles
    ]
    if all(len(each) == 1 for each in planes) and planes[0] != planes[1]:
        raise InputError(f"{source}: its axes {titles[0]!r} and {titles[1]!r} are angles in different planes")
    if all(re.search("deflection|kick", title, re.I) for title in titles):
        raise InputError(f"{source}: its axes {titles[0]!r} and {titles[1]!r} are both deflections, so it is no map")


def histogram_bins(found: Any, reading: Reading, from_python: bool) -> Binned:
    """Of a ROOT histogram, or of any object that follows UHI's protocol."""
    source = reading.source
    kind = getattr(found, "classname", None)
    is_counted = (
        re.match(_HISTOGRAM, kind) if kind else is_histogram(found) and len(found.axes) < 3 and found.kind == "COUNT"
    )
    if not is_counted:
        raise InputError(
            f"{source}: that object is a {kind or type(found).__name__}, not a 1-D or 2-D histogram of "
            f"counts, a graph or a tree"
        )
    titles = [_title_of(axis) for axis in found.axes]
    axes = [
        np.asarray(axis.edges() if callable(axis.edges) else axis.edges, float)
        if hasattr(axis, "edges")
        else np.append([low for low, _ in axis], axis[len(axis) - 1][1])
        for axis in found.axes
    ]
    counts = np.asarray(found.values(), float)
    has_errors = len(found.member("fSumw2")) > 0 if kind else found.variances() is not None
    variances = np.asarray(found.variances(), float) if has_errors else None
    if variances is not None and not kind and np.array_equal(variances, counts):
        variances = None
    if kind and (lost := 1 - counts.sum() / (found.values(flow=True).sum() or np.nan)) > _MUCH_OVERFLOW:
        warn_of_data(f"{source}: {lost:.0%} of the entries lie outside the histogram's axes, and are unused")
    named = [classify([title], EVENT_COLUMNS)[0].quantity for title in titles]
    if len(axes) == 2:
        _check_pairing(titles, source)
    if len(axes) == 2 and "exit" in named:
        raise InputError(
            f"{source}: its axis {titles[named.index('exit')]!r} is the exit angle, and a map needs the deflection, "
            "which bins cannot give. Give the events, or fill the map with the exit angle less the incidence"
        )
    if len(axes) == 2 and named[1] == "incidence" and named[0] != "incidence" and not reading.transpose:
        warn_of_data(f"{source}: its titles put the incidence on y, so the axes are swapped")
        titles = titles[::-1]
        axes = axes[::-1]
        counts = counts.T
        variances = None if variances is None else variances.T
    elif named[-1] in ("incidence", "exit") and not reading.transpose:
        warn_of_data(f"{source}: the axis {titles[-1]!r} is read as the deflection")
    sizes = [_axis_unit(title, source) for title in titles]
    reading.check_unit_is_needed(sizes)
    return Binned(
        [axis * (size or reading.unit_of_bare(axis, from_python)) for axis, size in zip(axes, sizes, strict=True)],
        counts,
        variances,
    )


def graph_columns(graph: Any) -> tuple[list[str], list[str], list[np.ndarray]]:
    """The titles of x and y, then the header and the numbers of each column: x, y, and the errors that it has."""
    frame = graph.member("fHistogram")
    titles = [frame.member(each).member("fTitle") for each in ("fXaxis", "fYaxis")] if frame is not None else []
    titles = titles if any(titles) else [*graph.member("fTitle").split(";")[1:], "", ""][:2]
    headers: list[str] = []
    columns: list[np.ndarray] = []
    for axis, title in zip("XY", titles, strict=True):
        errors = {
            header: graph.all_members.get(f"fE{axis}{end}")
            for header, end in (("error", ""), ("error +", "high"), ("error -", "low"))
        }
        errors = {header: each for header, each in errors.items() if each is not None}
        for header, values in (
            {title: graph.member(f"f{axis}")} | (errors if np.any(list(errors.values())) else {})
        ).items():
            headers = [*headers, header]
            columns = [*columns, np.asarray(values, float)]
    return titles, headers, columns


def graph_document(found: Any, source: str, sha256: str, names: Names | None, usual: tuple[str, str]) -> Document:
    """A graph as a table. `names` are those of x and y, and `usual` stands in for titles that it lacks."""
    titles, headers, columns = graph_columns(found)
    given = names.split(",") if isinstance(names, str) else list(names or ())
    if names is not None and len(given) != 2:
        raise InputError(f"{source}: is a graph, so --columns names its x and y, like '{','.join(usual)}'")
    if not given and not all(titles):
        warn_of_data(
            f"{source}: the graph's axes have no titles, and are read as {' and '.join(usual)}. --columns changes that"
        )
    chosen = (
        iter(
            with_unit(name, unit) if (unit := split_unit(title)[1]) else name
            for name, title in zip(given, titles, strict=True)
        )
        if given
        else iter(title or default for title, default in zip(titles, usual, strict=True))
    )
    headers = [header if header.startswith("error") else next(chosen) for header in headers]
    return Document(rows_to_text([headers, *zip(*columns, strict=True)]), source, sha256)
