"""Finding a table's header, and cutting the lines below it into cells."""

import csv
import functools
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxsplit.files.readers.titles import TEXTS, Column, claimed, complete_columns, missing, unit_in
from jaxsplit.files.text import FilePath, decimal_marks

COMMENT = ("#", "%", "!", "//")
MOST_LINES_ABOVE = 1000
_DELIMITERS = ",;\t| "
_MOST_COLUMNS = 2000
_MOST_TEXT_ABOVE = 200_000  # characters, each of which is slow to make sense of
_COMMENT_MARK = re.compile(r"^\s*[#%!/]+(?:\s*(?:columns?|format|fields|header)\s*:)?", re.I)
_SPACED_CELL = re.compile(r'"[^"]*"|\S+')
_SPACED_TITLE = re.compile(
    r'"[^"]*"|[^\s\[(]+(?:\s*(?:\[[^\]]{0,80}\]|\([^)]{0,80}\))(?:_\[\S*)?)?|\S+'
)


class TableLayout(NamedTuple):
    """A table's header. `line` counts from 1, and a `delimiter` of " " means any white space."""

    line: int
    delimiter: str
    titles: list[str]
    columns: dict[str, Column]


def find_layout(lines: list[str], path: FilePath, titles: list[str] | None) -> TableLayout:
    """The line that best names the columns; among equals, the last comment or the first other."""
    if not any(map(str.strip, lines)):
        raise ValueError(
            f"{path} is empty: the columns are name, mass (or gm), x, y, z, vx, vy, vz"
        )
    if titles is not None:
        return _named_layout(lines, path, titles)
    best, best_rank, numeric = TableLayout(0, " ", [], {}), (False, False, False, 0), 0
    searched = 0
    for number, line in enumerate(lines[:MOST_LINES_ABOVE], start=1):
        bare = uncommented(line)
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
    if len(best.columns) < 2:
        best = _unknown_header(lines, numeric, path)
    complete_columns(best.titles, f"{path}, line {best.line}")
    # A header in a comment, as numpy.savetxt writes one, need not be parted as the rows are.
    titles = [title for title in best.titles if title]
    row = next(_data_lines(lines, best), (0, ""))[1]
    if lines[best.line - 1].lstrip().startswith(COMMENT) and len(
        cells_of(row, best.delimiter)
    ) < len(titles):
        for delimiter in _DELIMITERS:
            if len(cells_of(row, delimiter)) == len(titles):
                return TableLayout(best.line, delimiter, titles, claimed(titles)[0])
    return best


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
        wide = re.split(r"\s{2,}", line[:100_000].strip())[:_MOST_COLUMNS]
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


def uncommented(line: str) -> str:
    """The line with blanks in place of a comment's mark, so that aligned columns stay aligned."""
    return re.sub(_COMMENT_MARK, lambda mark: " " * len(mark[0]), line)


def cells_of(line: str, delimiter: str) -> list[str]:
    """The titles or cells in one line."""
    if delimiter == " ":
        cells = [title.strip('"') for title in _SPACED_TITLE.findall(line[:100_000])]
    else:
        cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells[:_MOST_COLUMNS]]


def rows(lines: list[str], layout: TableLayout, path: FilePath) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row of data, one cell for each title."""
    width = len(layout.titles)
    split = _spaced_rows if layout.delimiter == " " else _delimited_rows
    for number, cells in split(lines, layout, path):
        first = cells[0].strip() if cells else ""
        if first == layout.titles[0] and [cell.strip() for cell in cells] == layout.titles:
            continue
        if not first[:1].isalnum():
            is_rule = not "".join(cells).strip(" \t\u00a0-=:+`")
            is_quoted_comment = first.startswith(COMMENT) and not "".join(cells[1:]).strip()
            if is_rule or is_quoted_comment:
                continue
        if layout.delimiter == "\t" and len(cells) != width and layout.titles[0]:
            # Runs of tabs may only line the columns up.
            filled = [cell for cell in cells if cell.strip()]
            if len(filled) == sum(map(bool, layout.titles)):
                cells = [filled.pop(0) if title else "" for title in layout.titles]
        if "".join(cells[width:]).strip() or (layout.delimiter == " " and len(cells) < width):
            remedy = {",": "put text or numbers that hold commas in quotes"}.get(
                layout.delimiter, "fill every cell, and put names that hold spaces in quotes"
            )
            column = f"column {width + 1}" if len(cells) > width else f"column {layout.titles[-1]}"
            raise ValueError(
                f"{path}, line {number}, {column}: the row has {len(cells)} cells, but the "
                f"titles are {width}: {remedy}"
            )
        yield number, cells + [""] * (width - len(cells))


def _data_lines(lines: list[str], layout: TableLayout) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(itertools.islice(lines, layout.line, None), layout.line + 1):
        start = line.lstrip()
        if start and not start.startswith(COMMENT):
            yield number, _without_remark(line, layout) if "#" in line else line


def _without_remark(line: str, layout: TableLayout) -> str:
    """Drop a closing `# remark`, but leave a name such as `Probe #2`."""
    found = re.search(r"\s#(?:\s|$)", line)
    if not found or line.count('"', 0, found.start()) % 2:
        return line
    kept = line[: found.start()]
    is_whole = len(cells_of(kept, layout.delimiter)) >= len(layout.titles)
    return kept if is_whole else line


def _delimited_rows(
    lines: list[str], layout: TableLayout, path: FilePath
) -> Iterator[tuple[int, list[str]]]:
    numbers: list[int] = []
    padding = re.compile(rf'" +(?={re.escape(layout.delimiter)}|$)')

    def feed() -> Iterator[str]:
        for number, line in _data_lines(lines, layout):
            numbers.append(number)
            yield (padding.sub('"', line) if '" ' in line else line) + "\n"

    try:
        for cells in csv.reader(
            feed(), delimiter=layout.delimiter, skipinitialspace=True, strict=True
        ):
            yield numbers[0], cells
            numbers.clear()
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {numbers[0]}: the row cannot be cut into cells ({error}): check that "
            "its quotes are closed"
        ) from None


def _spaced_rows(
    lines: list[str], layout: TableLayout, path: FilePath
) -> Iterator[tuple[int, list[str]]]:
    sample = [line for _, line in itertools.islice(_data_lines(lines, layout), 200)]
    header = uncommented(lines[layout.line - 1])
    cuts = _gutters(header, sample) if cells_of(header, " ") == layout.titles else []
    numeric = [column.place for key, column in layout.columns.items() if key not in TEXTS]
    name = layout.columns["name"].place if "name" in layout.columns else None
    for number, line in _data_lines(lines, layout):
        if cuts and not any(line[cut : cut + 1].strip() for cut in cuts):
            cells = [line[a:b].strip() for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
            if not any(" " in cells[place] for place in numeric):
                yield number, [cell.strip('"') for cell in cells]
                continue
        cells = [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
        if name is not None and '"' not in line:
            wide = re.split(r"\s{2,}", line.strip())
            words = cells[name : name + len(cells) - len(layout.titles) + 1]
            if (
                name < len(wide)
                and len(wide) + wide[name].count(" ") == len(cells)
                and len(wide) > 2
            ):
                cells = wide  # Only the name holds single spaces.
            elif len(words) > 1 and not any(map(decimal_marks, words)):
                # A number among the words could be a stray cell rather than part of the name.
                cells[name : name + len(words)] = [" ".join(words)]
        yield number, cells


def _gutters(header: str, sample: list[str]) -> list[int]:
    """Where aligned columns part: the widest run of blanks that all lines share between titles."""
    cuts = []
    for left, right in itertools.pairwise(_SPACED_TITLE.finditer(header)):
        filled = "".join(
            "x" if any(line[at : at + 1].strip() for line in sample) else " "
            for at in range(left.end(), right.start())
        )
        runs = list(re.finditer(" +", filled))
        if not runs:
            return []
        cuts.append(left.end() + max(reversed(runs), key=lambda run: len(run[0])).start())
    return cuts
