"""Whatever holds deflections, opened as bins or as chunks of events."""

import contextlib
import io
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from vrjax.errors import InputError, warn_of_data
from vrjax.io.events.columns import event_indices, in_base_units, name_positions, other_plane_hint
from vrjax.io.events.saved import saved_setting
from vrjax.io.events.selection import require_deflection
from vrjax.io.events.text import text_events, typed_events
from vrjax.io.files import detect_encoding, sha256_of
from vrjax.io.formats import COLUMNAR, Format, decode, format_of, unpacked
from vrjax.io.maps.geant4 import geant4_bins, is_geant4_histogram
from vrjax.io.maps.matrix import matrix_bins, matrix_start
from vrjax.io.maps.saved import holds_histogram, saved_bins
from vrjax.io.maps.text import VOCABULARY, holds_bins, table_bins
from vrjax.io.reading import Binned, Chunk, Found, Reading
from vrjax.io.root import files as root_files
from vrjax.io.root.trees import tree_events
from vrjax.io.tables.columnar import ROWS_AT_ONCE, Arrays, opened_arrays
from vrjax.io.tables.documents import Document, columns_of, is_path, load_document
from vrjax.io.tables.headers import classify, rename
from vrjax.io.tables.hepdata import is_hepdata_yaml
from vrjax.io.tables.latex import is_latex
from vrjax.io.tables.parsing import parse_table
from vrjax.io.tables.table import MOST_ROWS, Table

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
    about = {"sha256": sha256_of(source)}
    kind = format_of(source)
    if kind is Format.ROOT or str(source).lower().endswith(".root"):
        with root_files.opened(source) as file:
            yield _from_object(root_files.choose(file, reading.name, source), reading, False), about
    elif kind is Format.SPREADSHEET:
        yield _from_document(load_document(source, reading.name), reading), about
    elif kind in COLUMNAR:
        with opened_arrays(source, kind, reading.name) as arrays:
            if holds_histogram(arrays):
                bins, saved = saved_bins(arrays, reading)
                yield bins, about | saved
            else:
                yield (
                    _from_arrays(arrays, reading) or _from_document(load_document(source, reading.name), reading),
                    about,
                )
    elif reading.name is not None:
        raise InputError(f"{source}: is not a ROOT file, so it holds no histogram named {reading.name!r}")
    else:
        with unpacked(source) as (stream, _):
            start = stream.read(_SNIFFED)
        setting = saved_setting(decode(start, source).splitlines()[0], source)
        yield _from_text_file(source, start, reading), about | {"setting": setting or None}


def _from_text_file(path: Any, start: bytes, reading: Reading) -> Found:
    text = decode(start, path)
    is_whole = is_latex(text) or is_hepdata_yaml(text) or is_geant4_histogram(text) or matrix_start(text)
    if len(start) == _SNIFFED and not is_whole:
        whole_lines = text[: max(text.rfind("\n"), text.rfind("\r"))]
        head = parse_table(whole_lines, reading.source, VOCABULARY, reading.columns)
        if not holds_bins(head):
            return _events(_streamed(path, detect_encoding(start), head, reading), head, reading, False)
    return _from_document(load_document(path), reading)


def _streamed(path: Any, encoding: str, head: Table, reading: Reading) -> Iterator[Chunk]:
    with unpacked(path) as (stream, file):
        for chunk in text_events(io.TextIOWrapper(stream, encoding, errors="replace"), head, reading):
            reading.advance(file.tell() / os.path.getsize(path))
            yield chunk


def _from_document(document: Document, reading: Reading, named: bool = False) -> Found:
    if is_geant4_histogram(document.text):
        return geant4_bins(document.text, reading)
    if reading.columns is None and (start := matrix_start(document.text)):
        return matrix_bins(document.text, *start, reading)
    table = document._replace(source=reading.source).table(VOCABULARY, None if named else reading.columns)
    if holds_bins(table):
        return table_bins(table, reading, document.from_python)
    if document.columns is not None:
        return _events(typed_events(table, reading), table, reading, document.from_python)
    lines = io.StringIO("\n".join(document.text.replace("\ufeff", "").splitlines()) + "\n")
    return _events(text_events(lines, table, reading), table, reading, document.from_python)


def _events(chunks: Iterator[Chunk], head: Table, reading: Reading, from_python: bool) -> Iterator[Chunk]:
    problem = f"{head.source}: the column 'deflection [urad]' is missing, and so is one of thetaIn_x and thetaOut_x"
    require_deflection(event_indices(head, reading), problem)
    head.warn_of_unused(other_plane_hint(head, reading))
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
        arrays = Arrays({name: each.shape for name, each in columns.items()}, lambda name: _in_chunks(columns[name]))
        return _from_arrays(arrays, reading) or _from_document(load_document(found), reading)
    if hasattr(found, "read") and not hasattr(found, "classname"):
        return _from_document(load_document(found), reading)
    if reading.columns is not None:
        warn_of_data(f"{reading.source}: a histogram has no columns, so --columns is unused")
    return (
        _from_numpy(found, reading)
        if isinstance(found, tuple | list)
        else root_files.histogram_bins(found, reading, from_python)
    )


def _in_chunks(column: np.ndarray) -> Iterator[np.ndarray]:
    return (column[start : start + ROWS_AT_ONCE] for start in range(0, max(len(column), 1), ROWS_AT_ONCE))


def _from_arrays(arrays: Arrays, reading: Reading) -> Iterator[Chunk] | None:
    """None for what may be a histogram. Events skip the detour through text, so their number has no limit."""
    names = list(arrays.shapes)
    headers = names if reading.columns is None else rename(names, reading.columns, VOCABULARY, reading.source)
    head = Table(reading.source, "", classify(headers, VOCABULARY), [], [], ".")
    name_positions(head)
    is_long = any(shape and shape[0] > MOST_ROWS for shape in arrays.shapes.values())
    of_events = ("incidence", "incidence_y", "deflection_y", "goniometer", "weight", "position", "height")
    if any(map(head.find, ("counts", "share", "density"))) or not (
        is_long or len(names) == 1 or any(map(head.find, of_events))
    ):
        return None
    wanted = {quantity: names[index] for quantity, index in event_indices(head, reading).items()}
    shapes = {arrays.shapes[name] for name in wanted.values()}
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        raise InputError(f"{reading.source}: {', '.join(wanted.values())} must each hold one number for each event")

    def chunks() -> Iterator[Chunk]:
        done = 0
        for parts in zip(*map(arrays.chunks, wanted.values()), strict=True):
            try:
                chunk = {quantity: np.asarray(part, float) for quantity, part in zip(wanted, parts, strict=True)}
            except (TypeError, ValueError) as error:
                raise InputError(f"{reading.source}: an event's column is not a number ({error})") from None
            done += len(parts[0])
            reading.advance(done / max(max(shapes)[0], 1))
            yield chunk

    return _events(chunks(), head, reading, True)


def _from_numpy(parts: Any, reading: Reading) -> Binned:
    """What `np.histogram`, `np.histogram2d` or `np.histogramdd` returns."""
    if any(map(np.ma.is_masked, parts)):
        raise InputError("a histogram cannot have masked bins. Cut them off, or give a range that leaves them out")
    try:
        counts = np.asarray(parts[0], float)
        axes = [np.asarray(each, float) for each in (parts[1] if counts.ndim > 1 and len(parts) == 2 else parts[1:])]
    except (TypeError, ValueError, IndexError):
        counts = np.empty(0)
        axes = []
    if counts.ndim not in (1, 2) or [each.shape for each in axes] != [(size + 1,) for size in counts.shape]:
        raise InputError("a NumPy histogram is (counts, edges), or (counts, incidence edges, deflection edges)")
    if counts.ndim == 1 and np.isclose(counts @ np.diff(axes[0]), 1) and np.any(counts % 1):
        reading.density = True
    return Binned([axis * reading.unit_of_bare(axis, True) for axis in axes], counts, None)
