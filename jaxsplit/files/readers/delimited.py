"""The columns of a table of text."""

import array
import itertools
import math
import operator
import re
from collections.abc import Iterable

import numpy as np

from jaxsplit.files.quantities import LENGTH, MASS, SPEED, TIME, parse_unit
from jaxsplit.files.readers.layout import (
    COMMENT,
    TableLayout,
    cells_of,
    find_layout,
    rows,
    uncommented,
)
from jaxsplit.files.readers.sheets import Sheet, is_mcluster
from jaxsplit.files.readers.titles import DIMENSIONS, TEXTS, Column
from jaxsplit.files.text import FilePath, decimal_marks, lenient_number, quoted

_ABOUT_UNITS = re.compile(
    r"units?|in|are|is|and|all|for|of|the|(?:position|length|distance|time|speed|coordinate)s?|"
    r"velocit(?:y|ies)|mass(?:es)?|pos|vel|v?[xyz]|v"
)


def read_cells(lines: list[str], path: FilePath, titles: list[str] | None) -> Sheet:
    """The columns in these lines of the file `path`, which `titles` may name."""
    layout = find_layout(lines, path, titles)
    columns = dict(layout.columns)
    if is_mcluster(layout.titles):
        columns.pop("t", None)  # the epoch of a star's evolution
    first = next(rows(lines, layout, path), None)
    skip = 0
    if first and (with_units := _with_row_of_units(columns, first[1])):
        columns, skip = with_units, 1
    numeric = {key: column for key, column in columns.items() if key not in TEXTS}

    def body_rows() -> Iterable[tuple[int, list[str]]]:
        return itertools.islice(rows(lines, layout, path), skip, None)

    def cell(line: int, key: str) -> str:
        return next(cells for number, cells in body_rows() if number == line)[columns[key].place]

    has_commas = re.compile(r'"[^"a-zA-Z,]+,|",\d+"' if layout.delimiter == "," else ",").search
    mark = "."
    if layout.delimiter == ";" or any(map(has_commas, lines)):
        needed = {key: column for key, column in numeric.items() if key != "radius"}
        mark = _decimal_mark(body_rows(), needed, layout, path)
    numbers, values = array.array("q"), array.array("d")
    texts: dict[str, list[str]] = {key: [] for key in columns if key in TEXTS}
    targets = [(texts[key].append, columns[key].place) for key in texts]
    pick = operator.itemgetter(*(column.place for column in numeric.values()))
    own = [column.unit for column in numeric.values()]
    for number, cells in body_rows():
        numbers.append(number)
        picked = pick(cells)
        values.extend(
            _plain_numbers(picked, mark)
            or [lenient_number(c, mark, u) for c, u in zip(picked, own, strict=True)]
        )
        for append, place in targets:
            append(cells[place].strip())
    read = dict(zip(numeric, np.frombuffer(values).reshape(-1, len(numeric)).T.copy(), strict=True))
    header = f"{path}, line {layout.line}" if titles is None else f"{path}, --columns"
    sheet = Sheet(path, header, layout.titles, columns, read, texts, np.array(numbers), cell)
    _note_lost_rows(sheet, lines, layout, titles is not None)
    _take_units_from_comments(sheet, lines[: numbers[0] - 1 if numbers else 0], layout)
    return sheet


def _with_row_of_units(columns: dict[str, Column], cells: list[str]) -> dict[str, Column] | None:
    """The columns with the units in `cells`, if that row holds units and no number."""
    units = {key: cells[columns[key].place].strip(" [()]-") for key in columns if key in DIMENSIONS}
    is_unit = (parse_unit(units[key], DIMENSIONS[key]) for key in units)
    if any(map(decimal_marks, units.values())) or not any(is_unit):
        return None
    return {key: c._replace(unit=c.unit or units.get(key, "")) for key, c in columns.items()}


def _note_lost_rows(sheet: Sheet, lines: list[str], layout: TableLayout, is_named: bool) -> None:
    """Tell of lines that were passed over although they may be bodies."""
    places = [sheet.columns[key].place for key in sheet.numbers]
    hidden = []
    for number, line in enumerate(lines, 1):
        if line.lstrip().startswith(COMMENT):
            cells = cells_of(uncommented(line), layout.delimiter)
            cells = cells if len(cells) > max(places) else cells_of(line, layout.delimiter)
            numbers = sum(bool(decimal_marks(cells[p])) for p in places if p < len(cells))
            hidden += [number] * (2 * numbers > len(places))
        elif is_named and number <= layout.line and line.strip():
            sheet.note(f"line {number}, {quoted(line)}, is passed over as a heading")
            is_named = False
    if hidden:
        more = f", as were {len(hidden) - 1:,} more" if hidden[1:] else ""
        sheet.note(
            f"line {hidden[0]}, {quoted(lines[hidden[0] - 1])}, is a whole row but was taken for "
            f"a comment{more}: if it is a body, put its name in quotes"
        )


def _take_units_from_comments(sheet: Sheet, above: list[str], layout: TableLayout) -> None:
    """Read units from a commented row of them, or from a line such as `Units: au, km/s, kg`."""
    for number, line in enumerate(above, 1):
        cells = cells_of(uncommented(line), layout.delimiter)
        if len(cells) == len(layout.titles) and number > layout.line:
            sheet.columns = _with_row_of_units(sheet.columns, cells) or sheet.columns
        bare = [k for k, c in sheet.columns.items() if k in DIMENSIONS and k != "t" and not c.unit]
        text = re.sub(r"solar mass(es)?", "msun", uncommented(line[:1000]).lower())
        if not bare or number == layout.line or not re.search(r"\bunits?\b", text):
            continue
        words = [
            w
            for w in re.findall(r"[^\s,;:=()\[\]\"|]+", text.rstrip(". "))
            if not _ABOUT_UNITS.fullmatch(w)
        ]
        found = {d: {w for w in words if parse_unit(w, d)} for d in (LENGTH, TIME, MASS, SPEED)}
        if not any(len(word) > 1 for named in found.values() for word in named):
            continue
        if set(words) != set().union(*found.values()) or max(map(len, found.values())) > 1:
            sheet.note(f"line {number} speaks of units, but is not understood: it is passed over")
            continue
        units = {dimension: named.pop() for dimension, named in found.items() if named}
        if LENGTH in units and TIME in units:
            units.setdefault(SPEED, f"{units[LENGTH]}/{units[TIME]}")
        # Without a unit of mass, a table of GM has no scale that could be wrong.
        if "gm" not in bare:
            for key in bare:
                sheet.columns[key] = sheet.columns[key]._replace(
                    unit=units.get(DIMENSIONS[key], "")
                )
            sheet.note(f"line {number} gives its units as {', '.join(units.values())}")


def _decimal_mark(
    body_rows: Iterable[tuple[int, list[str]]],
    columns: dict[str, Column],
    layout: TableLayout,
    path: FilePath,
) -> str:
    """The file's decimal mark. A cell such as 1,234 could have either, so the others decide.

    It is "" where the file has both marks, and each cell shows which it has.
    """
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}
    is_grouped = False
    for number, cells in body_rows:
        for column in columns.values():
            cell = cells[column.place]
            signs = [sign for sign in ".," if sign in cell]
            is_proved = len(signs) == 1 and signs[0] in proof
            if not signs or (is_proved and cell.rstrip()[-4:-3] != signs[0]):
                continue
            marks = decimal_marks(cell)
            place = f"line {number}, column {column.title}: {quoted(cell)}"
            if len(marks) == 1:
                proof.setdefault(marks[0], place)
                is_grouped |= signs != marks
            elif marks:
                doubt.setdefault(signs[0], place)
    remedy = "use one decimal mark throughout, and no separator of thousands"
    if len(proof) == 2 and not doubt and layout.delimiter != ",":
        return ""
    if len(proof) == 2:
        first, second = proof.values()
        raise ValueError(f"{path}, {second} has another decimal mark than {first}: {remedy}")
    mark = next(iter(proof), "," if layout.delimiter == ";" else ".")
    for sign, place in doubt.items():
        if sign != mark and not is_grouped:
            raise ValueError(
                f"{path}, {place} is ambiguous, as {sign!r} could mark decimals or thousands: "
                f"{remedy}"
            )
    return mark


def _plain_numbers(cells: tuple[str, ...], mark: str) -> list[float] | None:
    """The quick way through a row that needs none of the care of `to_number`."""
    text = "\0".join(cells)
    if "_" in text or not mark or (mark == "," and "." in text):
        return None
    try:
        row = list(map(float, text.replace(mark, ".").split("\0")))
    except ValueError:
        return None
    return row if math.isfinite(sum(row)) else None
