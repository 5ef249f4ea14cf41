"""Headers that programs write in a form of their own, as one plain line. Every line keeps its number."""

import re

from vrjax.io.tables.table import HEADER_WITHIN

_NUMBERED = re.compile(r"(?:^|\s)(\d+)\s*=\s*")


def with_plain_header(lines: list[str]) -> list[str]:
    start = lines[:HEADER_WITHIN]
    found = _geant4_ntuple(start) or _numbered(start)
    return lines if found is None else [*lines[: found[0]], found[1], *lines[found[0] + 1 :]]


def _quoted(names: list[str], separator: str) -> str:
    return separator.join(f'"{name.strip()}"' for name in names)


def _geant4_ntuple(lines: list[str]) -> tuple[int, str] | None:
    """Geant4's analysis manager gives each column a line, as in "#column double thetaIn_x"."""
    columns = {i: found[1] for i, line in enumerate(lines) if (found := re.match(r"#column \S+ (.+)", line))}
    if not (columns and lines[0].startswith("#class tools::wcsv::ntuple")):
        return None
    code = next((int(found[1]) for line in lines if (found := re.match(r"#separator (\d{1,3})\s*$", line))), ord(","))
    return max(columns), _quoted(list(columns.values()), chr(code))


def _numbered(lines: list[str]) -> tuple[int, str] | None:
    """SixTrack numbers its columns, whose names may hold blanks: "# 1=id 2=last process"."""
    for index, line in enumerate(lines):
        before, *parts = _NUMBERED.split(line.lstrip("#%! "))
        if not before and len(parts) > 2 and parts[::2] == [str(i + 1) for i in range(len(parts) // 2)]:
            return index, _quoted([name.rstrip(",;") for name in parts[1::2]], " ")
    return None
