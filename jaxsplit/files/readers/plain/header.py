"""Finding the line that holds a table's titles."""

import functools
import itertools
import re

from jaxsplit.files.readers.columns import Column, claimed, complete_columns, missing
from jaxsplit.files.readers.plain.layout import (
    COMMENT,
    MOST_COLUMNS,
    TableLayout,
    cells_of,
    data_lines,
    ruled_cells,
    uncommented,
)
from jaxsplit.files.readers.titles import TEXTS, is_unit, unit_in
from jaxsplit.files.text import FilePath, decimal_marks, text_kind

MOST_LINES_ABOVE = 1000
_DELIMITERS = ",;\t| "
_MOST_TEXT_ABOVE = 200_000  # characters, each of which is slow to make sense of
_SAMPLE = 200  # rows


def find_layout(lines: list[str], path: FilePath, titles: list[str] | None) -> TableLayout:
    """The line that best names the columns; among equals, the last comment or the first other."""
    if not any(map(str.strip, lines)):
        raise ValueError(
            f"{path} is empty: the columns are name, mass (or gm), x, y, z, vx, vy, vz"
        )
    if kind := text_kind(lines):
        raise ValueError(f"{path} is {kind}")
    if titles is not None:
        return _named_layout(lines, path, titles)
    best, best_rank, numeric = TableLayout(0, " ", [], {}), (False, False, False, 0), 0
    searched, plain = 0, _plain_header(lines)
    for number, line in enumerate(lines[:MOST_LINES_ABOVE], start=1):
        bare = uncommented(line)
        if plain and number < plain.line and bare != line:
            continue  # A comment above the titles only speaks of them.
        if _is_numbers(bare):
            numeric = numeric or (number if bare == line else 0)
            if "x" not in bare.lower():
                continue
        for delimiter in _DELIMITERS:
            columns = claimed(found := _titles(bare, delimiter))[0]
            is_whole = not missing(columns)
            has_states = is_whole and "vx" in columns
            rank = (has_states, has_states and bare == line, is_whole, len(columns))
            if has_states or rank > best_rank:
                best, best_rank = TableLayout(number, delimiter, found, columns), rank
            if has_states:
                break
        searched += len(line)
        if best_rank[1] or searched > _MOST_TEXT_ABOVE:
            break
    if plain and missing(best.columns) and len(best.columns) <= max(len(plain.columns), 2):
        best = plain
    elif len(best.columns) < 2:
        best = _unknown_header(lines, numeric, path)
    complete_columns(best.titles, f"{path}, line {best.line}")
    # A header in a comment, as numpy.savetxt writes one, need not be parted as the rows are.
    titles = [title for title in best.titles if title]
    row = next(data_lines(lines, best), (0, ""))[1]
    if lines[best.line - 1].lstrip().startswith(COMMENT) and len(
        cells_of(row, best.delimiter)
    ) < len(titles):
        for delimiter in _DELIMITERS:
            if len(cells_of(row, delimiter)) == len(titles):
                return TableLayout(best.line, delimiter, titles, claimed(titles)[0])
    return _with_names(lines, _ruled(lines, best))


def _is_rule(line: str) -> bool:
    return not line.strip(" \t-=+:|")


def _plain_header(lines: list[str]) -> TableLayout | None:
    """The first line that is no comment, holds only words, and is parted as the row below is."""
    start = TableLayout(0, " ", [], {})
    filled = (row for row in data_lines(lines[:MOST_LINES_ABOVE], start) if not _is_rule(row[1]))
    for (number, line), (_, below) in itertools.islice(itertools.pairwise(filled), 20):
        delimiter = max(_DELIMITERS[:-1], key=line[:1000].count)
        delimiter = delimiter if delimiter in line[:1000] else " "
        titles, cells = cells_of(line, delimiter), cells_of(below, delimiter)
        if any(map(decimal_marks, titles)) and any(map(decimal_marks, cells)):
            return None
        is_words = not any(map(decimal_marks, titles)) and 2 * sum(map(is_unit, titles)) < len(
            titles
        )
        if is_words and 2 < len(titles) == len(cells) and any(map(decimal_marks, cells)):
            return TableLayout(number, delimiter, titles, claimed(titles)[0])
    return None


def _ruled(lines: list[str], layout: TableLayout) -> TableLayout:
    """Where a rule of dashes stands under the titles, its gaps part the columns."""
    header, rule = [*map(uncommented, lines[layout.line - 1 : layout.line + 1]), ""][:2]
    if layout.delimiter != " " or not re.fullmatch(r" *[-=]+(?: +[-=]+){2,} *", rule[:10_000]):
        return layout
    gaps = re.finditer(r"(?<=\S) +(?=\S)", rule[:10_000])
    cuts = tuple(sum(gap.span()) / 2 for gap in itertools.islice(gaps, MOST_COLUMNS))
    titles = ruled_cells(header[:10_000], cuts)
    columns, clash = claimed(titles)
    if clash or not columns.keys() >= layout.columns.keys() - {"id"}:
        return layout
    numeric = [column.place for key, column in columns.items() if key not in (*TEXTS, "tp")]
    for _, line in itertools.islice(data_lines(lines, layout), _SAMPLE):
        cells = ruled_cells(line, cuts)
        if not _is_rule(line) and any(" " in cells[place] for place in numeric):
            return layout  # The rule is only an ornament.
    return TableLayout(layout.line, " ", titles, columns, cuts)


def _with_names(lines: list[str], layout: TableLayout) -> TableLayout:
    """A first column of words holds the names, though it has no title or one that is not known."""
    if layout.columns.keys() & {"name", "id"}:
        return layout
    sample = itertools.islice(data_lines(lines, layout), _SAMPLE)
    rows = [cells_of(line, layout.delimiter) for _, line in sample]
    rows = [cells for cells in rows if any(map(decimal_marks, cells))]
    if not rows or not all(re.search(r"[^\W\d_]", c[0]) and not decimal_marks(c[0]) for c in rows):
        return layout
    first = next((key for key, column in layout.columns.items() if column.place == 0), None)
    titles = layout.titles
    if first not in (None, "tp", *TEXTS) and any(any(cells[len(titles) :]) for cells in rows):
        titles = ["", *titles]
    elif first or len({cells[0] for cells in rows}) < len(rows):
        return layout
    name = Column(0, titles[0] or "column 1", "")
    return layout._replace(titles=titles, columns=claimed(titles)[0] | {"name": name})


def _is_numbers(line: str) -> bool:
    """Whether a line has too many numbers to be a header."""
    words = re.split(r"[\s,;|\"]+", line[:1000].strip())
    numbers = sum(bool(decimal_marks(word)) for word in words)
    return numbers >= 2 and 2 * numbers > len(words)


def _titles(line: str, delimiter: str) -> list[str]:
    """The titles in a line. Between wide gaps they may hold single blanks, as `pos x` does."""
    titles = cells_of(line, delimiter)
    columns, clash = claimed(titles)
    if delimiter == " " and (clash or missing(columns)):
        wide = re.split(r"\s{2,}", line[:100_000].strip())[:MOST_COLUMNS]
        return wide if not missing(claimed(wide)[0]) else titles
    return titles


def _unknown_header(lines: list[str], numeric: int, path: FilePath) -> TableLayout:
    """The line above the first numbers, if it has as many cells as they have."""
    filled = [n for n, line in enumerate(lines[: numeric or 2], 1) if line.strip(" \t-=|")]
    for header in reversed(filled[-4:-1] or filled[: not numeric]):
        for delimiter in _DELIMITERS:
            titles, cells = (
                cells_of(uncommented(lines[n - 1]), delimiter) for n in (header, filled[-1])
            )
            if len(titles) > 1 and (len(titles) == len(cells) or not numeric):
                return TableLayout(header, delimiter, titles, {})
    found = f"numbers from line {numeric} on, but no titles for them" if numeric else "no table"
    raise ValueError(
        f"{path} has {found}: name its columns with --columns, as in name,mass,x,y,z,vx,vy,vz"
    )


def _named_layout(lines: list[str], path: FilePath, titles: list[str]) -> TableLayout:
    """The rows start at the first line of numbers, and keep the units of a header above it."""
    columns = complete_columns(titles, f"{path}, --columns")
    counting = [str(place) for place in range(len(titles))]  # the titles that pandas makes up

    def fit(line: str, delimiter: str) -> tuple[int, bool]:
        cells = cells_of(line, delimiter)
        numbers = sum(bool(decimal_marks(cell)) for cell in cells) * (cells != counting)
        # Decimal commas part a row into too many numbers, which must not count in their favour.
        return min(numbers, needed), not any(cells[len(titles) :]) and len(cells) >= len(titles)

    needed = sum(key not in TEXTS for key in columns)
    for start, line in enumerate(lines[:MOST_LINES_ABOVE]):
        if line.lstrip().startswith(COMMENT):
            continue
        delimiter = max(_DELIMITERS, key=functools.partial(fit, line))
        numbers, is_whole = fit(line, delimiter)
        if 2 * numbers < needed and not (numbers and is_whole):
            continue
        for above in lines[max(start - 3, 0) : start]:
            if len(old := cells_of(uncommented(above), delimiter)) == len(titles):
                for key, column in columns.items():
                    columns[key] = column._replace(
                        unit=column.unit or unit_in(old[column.place], key)
                    )
        return TableLayout(start, delimiter, titles, columns)
    raise ValueError(f"{path} has no row of numbers for the {len(titles)} titles of --columns")
