"""The files of one run, opened as one histogram or one stream of events."""

import contextlib
import dataclasses
import hashlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from vrjax.errors import InputError
from vrjax.io.events.selection import deflection_of
from vrjax.io.files import files_named, sha256_of
from vrjax.io.maps.axes import oriented
from vrjax.io.maps.sources import opened
from vrjax.io.reading import Binned, Chunk, Found, Reading
from vrjax.io.tables.documents import is_path, split_name

_FEWEST_COMPARED, _COMPARED = 10, 1000  # events at the start of each file


class Run(NamedTuple):
    parts: list[tuple[Any, str | None]]  # each source, and the object in it
    reading: Reading

    @classmethod
    def of(cls, source: Any, name: str | None, *options: Any, **named: Any) -> "Run":
        """`options` are those of `Reading`."""
        is_list = isinstance(source, list | tuple) and source and all(map(is_path, source))
        sources = (
            [each for path in source for each in files_named(path)]
            if is_list
            else files_named(source)
            if is_path(source)
            else [source]
        )
        parts = []
        for path, inner in map(split_name, sources):
            if inner is not None and name not in (None, inner):
                raise InputError(f"{path}: the object is named both {inner!r} and {name!r}")
            parts.append((path, inner or name))
        label = "+".join(str(path) if is_path(path) else type(path).__name__ for path, _ in parts)
        return cls(parts, Reading(label, parts[0][1], *options, **named))

    def read_with(self, **changes: Any) -> "Run":
        return Run(self.parts, dataclasses.replace(self.reading, left_out={}, **changes))

    @contextlib.contextmanager
    def opened(self) -> Iterator[tuple[Found, dict[str, Any]]]:
        """The content, and the `sha256` and `setting` that are known of it. Histograms add up."""
        several = {"sha256": self._digest()} if self.parts[1:] else {}
        with self._part(0) as (found, about):
            about = {"setting": getattr(self.parts[0][0], "setting", None)} | about | several
            yield self._sum(found) if isinstance(found, Binned) else _numbered(self._chain(found)), about

    def _digest(self) -> str:
        digests = [f"{sha256_of(path)}{name or ''}" for path, name in self.parts]
        if len(set(digests)) < len(digests):
            raise InputError(f"{self.reading.source}: two of the files are the same, and would count twice")
        return hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()

    @contextlib.contextmanager
    def _part(self, index: int) -> Iterator[tuple[Found, dict[str, Any]]]:
        source, name = self.parts[index]
        whole = own = self.reading
        if self.parts[1:]:
            own = dataclasses.replace(whole, source=str(source), name=name)
            own.advance = lambda share: whole.advance((index + share) / len(self.parts))
        with opened(source, own) as (found, about):
            if index and (own.bend_plane or "x") != (whole.bend_plane or "x"):
                raise InputError(f"{source}: its angles are in another plane than those of {self.parts[0][0]}")
            whole.density = own.density
            whole.bend_plane = own.bend_plane
            yield oriented(found, own) if isinstance(found, Binned) else found, about

    def _sum(self, total: Binned) -> Binned:
        contents = [total.counts]
        for index in range(1, len(self.parts)):
            with self._part(index) as (found, _):
                if not (
                    isinstance(found, Binned)
                    and found.counts.shape == total.counts.shape
                    and all(
                        np.allclose(a, b, 0, 1e-3 * np.diff(a).min())
                        for a, b in zip(found.axes, total.axes, strict=True)
                    )
                ):
                    raise InputError(
                        f"{self.parts[index][0]}: has not the bins of {self.parts[0][0]}, so they cannot be added"
                    )
            if found.counts.any() and any(np.array_equal(found.counts, each) for each in contents):
                raise InputError(
                    f"{self.parts[index][0]}: has the same counts as an earlier file, and they would count twice"
                )
            contents.append(found.counts)
            variances = [each.counts if each.variances is None else each.variances for each in (total, found)]
            has_variances = total.variances is not None or found.variances is not None
            total = Binned(
                total.axes, total.counts + found.counts, variances[0] + variances[1] if has_variances else None
            )
        return total

    def _chain(self, first: Iterator[Chunk]) -> Iterator[Chunk]:
        starts: list[Chunk] = []
        yield from self._checked(first, starts)
        for index in range(1, len(self.parts)):
            with self._part(index) as (found, _):
                if isinstance(found, Binned):
                    raise InputError(
                        f"{self.parts[index][0]}: has not the columns of events that {self.parts[0][0]} has"
                    )
                yield from self._checked(found, starts)

    def _checked(self, chunks: Iterator[Chunk], starts: list[Chunk]) -> Iterator[Chunk]:
        """One file's events. `starts` has the first events of each earlier file, and gains this one's."""
        path = self.parts[len(starts)][0]
        chunk = next(chunks, {})
        start = {name: values[:_COMPARED].copy() for name, values in chunk.items()}
        for (earlier, _), other in zip(self.parts, starts, strict=False):
            if start and other and start.keys() != other.keys():
                raise InputError(f"{path}: has not the columns of events that {earlier} has")
            if start and other and _are_alike(start, other):
                raise InputError(f"{path}: starts with the same events as {earlier}, and they would count twice")
        starts.append(start)
        for each in itertools.chain([chunk] if chunk else [], chunks):
            yield each | {"file": np.full(deflection_of(each).size, len(starts) - 1.0)}


def _numbered(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    done = 0
    for chunk in chunks:
        yield chunk | {"number": np.arange(done, done := done + chunk["file"].size, dtype=float)}


def _are_alike(first: Chunk, second: Chunk) -> bool:
    """To the digits that a copy in another format keeps."""
    a, b = deflection_of(first), deflection_of(second)
    count = min(a.size, b.size)
    spread = np.nanstd(a[:count]) if count >= _FEWEST_COMPARED else 0.0
    return bool(spread > 0 and np.allclose(a[:count], b[:count], 1e-4, 1e-3 * spread, equal_nan=True))
