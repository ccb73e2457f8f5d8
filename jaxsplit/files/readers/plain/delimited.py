"""The columns of a table of text."""

import array
import itertools
import math
import operator
import re
from collections.abc import Iterable

import numpy as np

from jaxsplit.files.readers.columns import Column, complete_columns
from jaxsplit.files.readers.dates import written_date
from jaxsplit.files.readers.plain import comments
from jaxsplit.files.readers.plain.header import MOST_LINES_ABOVE, find_layout
from jaxsplit.files.readers.plain.layout import COMMENT, TableLayout, cells_of, rows, uncommented
from jaxsplit.files.readers.sheets import Sheet, is_mcluster
from jaxsplit.files.readers.titles import TEXTS
from jaxsplit.files.text import FilePath, decimal_marks, lenient_number, quoted


def read_cells(lines: list[str], path: FilePath, titles: list[str] | None) -> Sheet:
    """The columns in these lines of the file `path`, which `titles` may name."""
    layout = find_layout(lines, path, titles)
    header = f"{path}, line {layout.line}" if titles is None else f"{path}, --columns"
    start, first = next(rows(lines, layout, path), (0, []))
    above = dict(enumerate(map(uncommented, lines[: min(max(start - 1, 0), MOST_LINES_ABOVE)]), 1))
    above.pop(layout.line if titles is None else 0, None)
    columns, skip = _with_declared_units(layout, header, above, first)
    if is_mcluster(layout.titles):
        columns.pop("t", None)  # the epoch of a star's evolution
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
    sheet = Sheet(path, header, layout.titles, columns, read, texts, np.array(numbers), cell)
    sheet.mark = mark
    if "tp" in read and np.isinf(read["tp"]).any():
        written = np.array([written_date(cells[columns["tp"].place]) for _, cells in body_rows()])
        if (is_written := np.isinf(read["tp"]) & ~np.isnan(written)).any():
            read["tp"][is_written] = written[is_written]
            columns["tp"] = columns["tp"]._replace(unit="jd")
    _note_lost_rows(sheet, lines, layout, titles is not None)
    comments.take_sentences(sheet, above)
    sheet.remarks = [line[:1000] for line in above.values()]
    return sheet


def _with_declared_units(
    layout: TableLayout, header: str, above: dict[int, str], first: list[str]
) -> tuple[dict[str, Column], int]:
    """The columns as their units settle them, and how many rows hold those units."""
    places = [column.place for key, column in layout.columns.items() if key not in TEXTS]
    in_row = comments.row_of_units(first, places) if first else None
    below = (cells_of(line, layout.delimiter) for n, line in above.items() if n > layout.line)
    own = {column.place: column.unit for column in layout.columns.values()}
    sources = [
        [own.get(place, "") for place in range(len(layout.titles))],
        in_row,
        *(comments.row_of_units(c, places) for c in below if len(c) == len(layout.titles)),
        comments.described_units(list(above.values()), layout.titles),
    ]
    units = [next(filter(None, each), "") for each in zip(*filter(None, sources), strict=False)]
    names = {key: column for key, column in layout.columns.items() if key == "name"}
    return complete_columns(layout.titles, header, units) | names, int(in_row is not None)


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
