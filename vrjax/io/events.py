"""Text files of events, read and binned a chunk at a time, and written by `track`."""

import io
import itertools
import json
import math
import re
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from vrjax.errors import DataWarning, InputError
from vrjax.io.files import PathLike, detect_encoding, open_input, plain, read_start, write_columns
from vrjax.io.headers import Quantity
from vrjax.io.records import FORMAT, check_format
from vrjax.io.tables import Table, is_comment, split_line
from vrjax.measured.histogram import Window
from vrjax.text.setting import Setting
from vrjax.units import urad

EVENT_COLUMNS = {
    "incidence": Quantity("angle", "incidence incidenceangle thetain thetainx thetaxin theta0 tracksthetainx"),
    "exit": Quantity("angle", "exit exitangle thetaout thetaoutx thetaxout tracksthetaoutx"),
    "deflection": Quantity("angle", "deflection deflectionangle angle dtheta dthetax deltatheta deltathetax theta"),
    "single": Quantity("number", "singletrack"),
}
_LINES_AT_ONCE = 100_000
_EVENTS_TO_SET_BINS = 2000
_BINS_EACH_SIDE = 50_000


def select(incidence: np.ndarray | None, deflection: np.ndarray, window: Window | None, source: PathLike) -> np.ndarray:
    """The finite deflections whose incidence is in the window."""
    keep = np.isfinite(deflection)
    if not keep.all():
        warnings.warn(f"{source}: events without a finite angle are left out", DataWarning, stacklevel=2)
    if window is not None:
        if incidence is None:
            raise InputError(f"{source}: has no incidence column, so a window cannot be selected in it")
        keep &= (incidence >= window[0]) & (incidence < window[1])
    return deflection[keep]


def text_events(path: PathLike, head: Table, size: float | None, window: Window | None) -> Iterator[np.ndarray]:
    """Chunks of selected deflections. `head` is the parsed start of the file."""
    indices = {name: index for name in EVENT_COLUMNS if (index := head.only(name)) is not None}
    if "deflection" not in indices and not {"incidence", "exit"} <= set(indices):
        raise InputError(
            f"{path}: the column 'deflection [urad]' is missing, and so is one of thetaIn_x and thetaOut_x"
        )

    def size_of(index: int) -> float:
        column = head.columns[index]
        if column.unit or column.quantity == "single":
            return column.size(EVENT_COLUMNS, head.source)
        # UA9's own names are in radians.
        return size or (
            1.0 if re.search(r"theta(in|out)_x", column.header, re.I) else column.size(EVENT_COLUMNS, head.source)
        )

    sizes = np.array([size_of(index) for index in indices.values()])
    with io.TextIOWrapper(open_input(path), detect_encoding(read_start(path, 1 << 16)), errors="replace") as file:
        lines = itertools.islice(file, len(head.preamble), None)
        first_line = len(head.preamble) + 1
        while chunk := list(itertools.islice(lines, _LINES_AT_ONCE)):
            event = dict(
                zip(indices, (_numbers(chunk, first_line, head, list(indices.values())) * sizes).T, strict=True)
            )
            if "single" in event:
                event = {name: values[event["single"] == 1] for name, values in event.items()}
            deflection = event["deflection"] if "deflection" in event else event["exit"] - event["incidence"]
            yield select(event.get("incidence"), deflection, window, path)
            first_line += len(chunk)


def _numbers(lines: list[str], first_line: int, head: Table, indices: list[int]) -> np.ndarray:
    text = "".join(lines)
    if head.decimal == "," and head.separator != ",":
        text = text.replace(",", ".")
    last = max(i for i, column in enumerate(head.columns) if column.header)
    try:
        with warnings.catch_warnings(action="ignore"):
            # Reading the last column too finds a line that was cut short.
            separator = head.separator.strip(" ") or None
            found = np.loadtxt(
                io.StringIO(text), delimiter=separator, usecols=[*indices, last], ndmin=2, quotechar='"', comments=None
            )
            return found[:, :-1]
    except ValueError:
        pass
    rows = []
    for number, line in enumerate(lines, first_line):
        if is_comment(line) or not any(character.isalnum() for character in line):
            continue
        cells = split_line(line, head.separator)
        if len(cells) <= last:
            raise InputError(f"{head.source}, line {number}: has too few cells. Is the file truncated?")
        rows.append(
            [
                np.nan if cells[i].lower() == "nan" else head.number(cells[i], number, head.columns[i].header)
                for i in indices
            ]
        )
    return np.reshape(rows, (-1, len(indices)))


def bin_events(chunks: Iterable[np.ndarray], bin_width: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Edges and counts. The first few thousand events set the bins."""
    chunks, first = iter(chunks), np.empty(0)
    for chunk in chunks:
        first = np.concatenate([first, chunk])
        if first.size >= _EVENTS_TO_SET_BINS:
            break
    if not first.size:
        return np.array([0.0, urad]), np.zeros(1)
    ordered = np.sort(first[: 10 * _EVENTS_TO_SET_BINS])
    if bin_width is None:
        # The densest third of a Gaussian spans 0.86 sigma.
        third = max(ordered.size // 3, 1)
        sigma = np.min(ordered[third:] - ordered[:-third], initial=np.inf) / 0.86
        bin_width = urad * math.ldexp(1.0, round(math.log2(sigma / 6 / urad))) if 0 < sigma < np.inf else urad
    lowest = round(float(np.median(ordered)) / bin_width) - _BINS_EACH_SIDE
    counts = np.zeros(2 * _BINS_EACH_SIDE)
    for chunk in itertools.chain([first], chunks):
        index = np.floor(chunk / bin_width - lowest)
        counts += np.bincount(index[(index >= 0) & (index < counts.size)].astype(int), minlength=counts.size)
    filled = np.flatnonzero(counts)
    start, stop = max(filled[0] - 10, 0), min(filled[-1] + 11, counts.size)
    return (lowest + np.arange(start, stop + 1)) * bin_width, counts[start:stop]


def write_events(path: PathLike, incidence: np.ndarray, deflection: np.ndarray, setting: Setting) -> None:
    columns = {"incidence [urad]": incidence / urad, "deflection [urad]": deflection / urad}
    # Without commas, the description stays in one cell of a spreadsheet.
    about = json.dumps(plain(setting)).replace(",", ";")
    write_columns(path, f"vrjax events, format {FORMAT}. Simulated, not measured. {about}", columns, "%.8g")


def saved_setting(first_line: str, path: PathLike) -> Setting | None:
    """What `write_events` put in the first line, or None if the file is not its own."""
    found = re.search(r"vrjax events, format (\d+)[^{]*(\{.*\})?", first_line)
    if not found:
        return None
    check_format(found[1], path)
    try:
        return json.loads((found[2] or "{}").replace(";", ","))
    except ValueError:
        raise InputError(f"{path}: its first line, which states the beam and the crystal, is damaged") from None


def read_saved_events(path: PathLike) -> tuple[np.ndarray, np.ndarray, Setting]:
    """The incidences, the deflections and the setting."""
    with open_input(path) as file:
        setting = saved_setting(file.readline(10_000).decode(errors="replace"), path)
        try:
            incidence, deflection = np.loadtxt(file, delimiter=",", skiprows=1, ndmin=2).T * urad
        except ValueError:
            setting = None
    if setting is None:
        raise InputError(f"{path}: is not a whole file of events as vrjax saved it")
    return incidence, deflection, setting
