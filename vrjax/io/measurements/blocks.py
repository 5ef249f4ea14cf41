"""A table's blocks, each with the qualifiers that stand above it, as in HEPData's "#: PLAB [GEV],400"."""

import re
from typing import NamedTuple

from vrjax.errors import InputError, warn_of_data
from vrjax.io.tables.documents import Document
from vrjax.io.tables.headers import SKIPPED, Names, Vocabulary, classify
from vrjax.io.tables.parsing import parse_table, split_lines
from vrjax.io.tables.table import Table, is_comment, is_numeric, split_line

_MOST_BLOCKS = 500
_HEPDATA = re.compile(r'\s*"?#:')
_NOT_QUALIFIERS = (None, SKIPPED, "name", "format", "angle", "sigma", "amorphous_angle", "amorphous_sigma")


class Qualifier(NamedTuple):
    name: str
    text: str  # with its unit


class Block(NamedTuple):
    table: Table
    qualifiers: dict[str, Qualifier]  # by quantity


def _stated(line: str) -> list[tuple[str, str]]:
    """The names and values in a comment or a title."""
    if _HEPDATA.match(line):
        if re.match(r'\s*"?#: *[a-z_ ]+:', line):  # describes the record, as "#: name: Table 1" does
            return []
        name, *values = split_line(re.sub(r'^\s*("?)#: *', r"\1", line), next((s for s in "\t;" if s in line), ","))
        return [(name, value) for value in dict.fromkeys(filter(None, values))]
    pairs = re.findall(r"([^\W\d][\w \[\]()/]{0,40}?)\s*[:=][\s,;]*((?:[^,;\t\"]|,(?=\d))+)", line[:500])
    return [(name, value.strip()) for name, value in pairs]


def _reaction(text: str) -> dict[str, Qualifier]:
    incoming = re.split(r"-+>", text)[0].split()
    return dict(zip(("particle", "material"), (Qualifier("RE", each) for each in incoming), strict=False))


def _qualifiers(lines: list[str], vocabulary: Vocabulary, source: str) -> dict[str, Qualifier]:
    found: dict[str, Qualifier] = {}
    for line in lines:
        for name, value in _stated(line):
            column = classify([name], vocabulary)[0]
            if name.casefold() in ("re", "reaction"):
                new = _reaction(value)
            elif column.quantity in _NOT_QUALIFIERS or column.role != "value":
                if _HEPDATA.match(line):
                    warn_of_data(f"{source}: unused qualifier {name!r}")
                continue
            elif _HEPDATA.match(line) or vocabulary[column.quantity or ""].understands(
                f"{value} {column.unit}".strip()
            ):
                new = {column.quantity or "": Qualifier(name, f"{value} {column.unit}".strip())}
            else:
                warn_of_data(f"{source}: the remark '{name}: {value}' is unused, as it could not be read")
                continue
            for quantity, each in new.items():
                earlier = found.setdefault(quantity, each)
                if not vocabulary[quantity].same(earlier.text, each.text):
                    raise InputError(f"{source}: states the {quantity} as both {earlier.text!r} and {each.text!r}")
    return found


def _starts_block(line: str, vocabulary: Vocabulary) -> bool:
    if _HEPDATA.match(line):
        return True
    return is_comment(line) and any(
        classify([name], vocabulary)[0].quantity not in _NOT_QUALIFIERS for name, _ in _stated(line)
    )


def read_blocks(document: Document, vocabulary: Vocabulary, names: Names | None) -> list[Block]:
    """A qualifier after rows starts a new block. Outside HEPData, it keeps the header and the other qualifiers."""
    source = document.source
    if document.columns is not None:
        table = document.table(vocabulary, names)
        if document.from_python:
            table.assume_base_units(vocabulary)
        return [Block(table, {})]
    lines = split_lines(document.text, document.source)
    starts = [0]
    has_rows = False
    for index, line in enumerate(lines):
        if has_rows and _starts_block(line, vocabulary):
            starts = [*starts, index]
            has_rows = False
            if len(starts) > _MOST_BLOCKS:
                raise InputError(f"{source}: too many blocks. The limit is {_MOST_BLOCKS}")
        elif not (has_rows or is_comment(line)):
            has_rows = sum(map(is_numeric, re.split(r'[\s,;|"]+', line))) > 1 and not _stated(line)
    if len(starts) > 1 and not has_rows:
        starts.pop()  # remarks below the last row belong to it
    blocks: list[Block] = []
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        part = lines[start:stop]
        table = parse_table("\n".join(part), source, vocabulary, names, start + 1)
        inherits = bool(blocks) and not _HEPDATA.match(part[0])
        if inherits and not table.find("angle"):
            header = blocks[-1].table.separator.join(f'"{column.header}"' for column in blocks[-1].table.columns)
            table = parse_table("\n".join([header, *part]), source, vocabulary, None, start)
        if document.from_python:
            table.assume_base_units(vocabulary)
        titles = table.preamble[: -1 if table.has_header else None]
        remarks = [line for line in part[len(titles) :] if is_comment(line)]
        qualifiers = _qualifiers(titles + remarks, vocabulary, source)
        blocks.append(Block(table, (blocks[-1].qualifiers if inherits else {}) | qualifiers))
    keyword = re.search(r"^#: keyword reactions: ([^|\n]*)$", document.text, re.M)
    for block in blocks if keyword else ():
        # The record's keyword is the last resort.
        for quantity, each in _reaction(keyword[1] if keyword else "").items():
            if not block.table.find(quantity) and vocabulary[quantity].understands(each.text):
                block.qualifiers.setdefault(quantity, each)
    return blocks
