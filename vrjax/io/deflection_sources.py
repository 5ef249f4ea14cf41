"""Whatever holds deflections, opened as bins or as chunks of events."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io import root_files
from vrjax.io.event_selection import require_deflection
from vrjax.io.events import event_indices, in_base_units, saved_setting, text_events
from vrjax.io.files import decode, detect_encoding, is_root, is_spreadsheet, open_input, read_start, sha256_of
from vrjax.io.headers import classify, rename
from vrjax.io.hepdata import is_hepdata_yaml
from vrjax.io.latex import is_latex
from vrjax.io.reading import Binned, Chunk, Found, Reading
from vrjax.io.root_trees import tree_events
from vrjax.io.sources import Document, columns_of, is_path, load_document
from vrjax.io.tables import Table, parse_table
from vrjax.io.text_histograms import VOCABULARY, holds_bins, table_bins

_SNIFFED = 1 << 16
_GRAPH_AXES = ("deflection [urad]", "counts")


@contextlib.contextmanager
def opened(source: Any, reading: Reading) -> Iterator[tuple[Found, dict[str, Any]]]:
    """The content, and the `sha256` and `setting` that are known of it."""
    if not is_path(source):
        if reading.name is not None and not hasattr(source, "classnames"):
            raise InputError(f"{reading.source}: is not a ROOT file, so it holds no histogram named {reading.name!r}")
        yield (
            _from_object(
                root_files.choose(source, reading.name, reading.source) if hasattr(source, "classnames") else source,
                reading,
                True,
            ),
            {},
        )
        return
    start, about = read_start(source, _SNIFFED), {"sha256": sha256_of(source)}
    if is_root(start) or str(source).lower().endswith(".root"):
        with root_files.opened(source) as file:
            yield _from_object(root_files.choose(file, reading.name, source), reading, False), about
    elif is_spreadsheet(start):
        yield _from_document(load_document(source, reading.name), reading), about
    elif reading.name is not None:
        raise InputError(f"{source}: is not a ROOT file, so it holds no histogram named {reading.name!r}")
    else:
        text = decode(start, source)
        yield (
            _from_text_file(source, text, len(start) < _SNIFFED, reading),
            about | {"setting": saved_setting(text.splitlines()[0], source) or None},
        )


def _from_text_file(path: Any, start: str, is_whole: bool, reading: Reading) -> Found:
    if not (is_whole or is_latex(start) or is_hepdata_yaml(start)):
        head = parse_table(
            start[: max(start.rfind("\n"), start.rfind("\r"))], reading.source, VOCABULARY, reading.columns
        )
        if not holds_bins(head):
            file = io.TextIOWrapper(open_input(path), detect_encoding(read_start(path, _SNIFFED)), errors="replace")
            return _events(text_events(file, head, reading), head, reading, False)
    return _from_document(load_document(path), reading)


def _from_document(document: Document, reading: Reading, named: bool = False) -> Found:
    table = parse_table(document.text, reading.source, VOCABULARY, None if named else reading.columns)
    if holds_bins(table):
        return table_bins(table, reading, document.from_python)
    lines = io.StringIO("\n".join(document.text.replace("\ufeff", "").splitlines()) + "\n")
    return _events(text_events(lines, table, reading), table, reading, document.from_python)


def _events(chunks: Iterator[Chunk], head: Table, reading: Reading, from_python: bool) -> Iterator[Chunk]:
    problem = f"{head.source}: the column 'deflection [urad]' is missing, and so is one of thetaIn_x and thetaOut_x"
    require_deflection(event_indices(head, reading), problem)
    head.warn_of_unused()
    return in_base_units(chunks, head, reading, from_python)


def _from_object(found: Any, reading: Reading, from_python: bool) -> Found:
    if root_files.is_tree(found):
        return tree_events(found, reading)
    if root_files.is_graph(found):
        if found.member("fNpoints") < 4 or np.all(found.member("fY") < 0):
            raise InputError(
                f"{reading.source}: this graph is no histogram. For angles against the radius, use `vrjax "
                f"fit FILE:NAME`"
            )
        return _from_document(
            root_files.graph_document(found, reading.source, "", reading.columns, _GRAPH_AXES), reading, True
        )
    if hasattr(found, "deflection") and isinstance(found, tuple):
        found = {"incidence": found.incidence, "deflection": found.deflection}  # type: ignore[attr-defined]
    columns = None if hasattr(found, "classname") else columns_of(found)
    if columns is not None:
        return _from_columns(found, columns, reading)
    if hasattr(found, "read") and not hasattr(found, "classname"):
        return _from_document(load_document(found), reading)
    if reading.columns is not None:
        warn_of_data(f"{reading.source}: a histogram has no columns, so --columns is unused")
    return (
        _from_numpy(found, reading)
        if isinstance(found, tuple | list)
        else root_files.histogram_bins(found, reading, from_python)
    )


def _from_columns(found: Any, columns: dict[str, np.ndarray], reading: Reading) -> Found:
    """Events skip the detour through text, so their number has no limit."""
    headers = (
        list(columns) if reading.columns is None else rename(list(columns), reading.columns, VOCABULARY, reading.source)
    )
    head = Table(reading.source, "", classify(headers, VOCABULARY), [], [], ".")
    if any(map(head.find, ("counts", "share", "density"))) or not (
        len(headers) == 1 or any(map(head.find, ("incidence", "weight")))
    ):
        return _from_document(load_document(found), reading)
    try:
        chunk = {name: np.asarray(list(columns.values())[i], float) for name, i in event_indices(head, reading).items()}
    except (TypeError, ValueError) as error:
        raise InputError(f"{reading.source}: an event's column is not a number ({error})") from None
    return _events(iter([chunk]), head, reading, True)


def _from_numpy(parts: Any, reading: Reading) -> Binned:
    """What `np.histogram`, `np.histogram2d` or `np.histogramdd` returns."""
    try:
        counts = np.asarray(parts[0], float)
        axes = [np.asarray(each, float) for each in (parts[1] if counts.ndim > 1 and len(parts) == 2 else parts[1:])]
    except (TypeError, ValueError, IndexError):
        counts, axes = np.empty(0), []
    if counts.ndim not in (1, 2) or [each.shape for each in axes] != [(size + 1,) for size in counts.shape]:
        raise InputError("a NumPy histogram is (counts, edges), or (counts, incidence edges, deflection edges)")
    if counts.ndim == 1 and np.isclose(counts @ np.diff(axes[0]), 1) and np.any(counts % 1):
        reading.density = True
    return Binned([axis * reading.unit_of_bare(axis, True) for axis in axes], counts, None)
