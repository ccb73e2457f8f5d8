"""Cutting the lines of a table into cells."""

import bisect
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxsplit.files.readers.columns import Column
from jaxsplit.files.readers.titles import TEXTS
from jaxsplit.files.text import FilePath, decimal_marks

COMMENT = ("#", "%", "!", "//")
MOST_COLUMNS = 2000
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
    cuts: tuple[float, ...] = ()  # where a rule of dashes parts the columns


def uncommented(line: str) -> str:
    """The line with blanks in place of a comment's mark, so that aligned columns stay aligned."""
    return re.sub(_COMMENT_MARK, lambda mark: " " * len(mark[0]), line)


def cells_of(line: str, delimiter: str) -> list[str]:
    """The titles or cells in one line."""
    if delimiter == " ":
        cells = [title.strip('"') for title in _SPACED_TITLE.findall(line[:100_000])]
    else:
        cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells[:MOST_COLUMNS]]


def rows(lines: list[str], layout: TableLayout, path: FilePath) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row of data, one cell for each title."""
    width = len(layout.titles)
    split = _spaced_rows if layout.delimiter == " " else _delimited_rows
    split = _ruled_rows if layout.cuts else split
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


def data_lines(lines: list[str], layout: TableLayout) -> Iterator[tuple[int, str]]:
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
        for number, line in data_lines(lines, layout):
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


def ruled_cells(line: str, cuts: tuple[float, ...]) -> list[str]:
    """Each word goes to the column that holds its middle, as it may overhang its dashes."""
    cells = [""] * (len(cuts) + 1)
    for word in _SPACED_CELL.finditer(line):
        cells[bisect.bisect(cuts, sum(word.span()) / 2)] += " " + word[0].strip('"')
    return [cell[1:] for cell in cells]


def _ruled_rows(
    lines: list[str], layout: TableLayout, path: FilePath
) -> Iterator[tuple[int, list[str]]]:
    for number, line in data_lines(lines, layout):
        yield number, ruled_cells(line, layout.cuts)


def _spaced_rows(
    lines: list[str], layout: TableLayout, path: FilePath
) -> Iterator[tuple[int, list[str]]]:
    sample = [line for _, line in itertools.islice(data_lines(lines, layout), 200)]
    header = uncommented(lines[layout.line - 1])
    cuts = _gutters(header, sample) if cells_of(header, " ") == layout.titles else []
    numeric = [column.place for key, column in layout.columns.items() if key not in TEXTS]
    name = layout.columns["name"].place if "name" in layout.columns else None
    for number, line in data_lines(lines, layout):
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
