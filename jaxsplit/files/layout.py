"""Finding a table's header, and cutting the lines below it into cells."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxsplit.files.quantities import GM, LENGTH, MASS, SPEED, parse_unit
from jaxsplit.files.text import FilePath, decimal_marks, quoted

DIMENSIONS = {"mass": MASS, "gm": GM} | dict.fromkeys(["x", "y", "z"], LENGTH)
DIMENSIONS |= dict.fromkeys(["vx", "vy", "vz"], SPEED)

_COMMENT = ("#", "%", "!", "//")
_MOST_LINES_ABOVE = 1000
_TITLE = re.compile(r"(name|mass|gm|m|v[_ ]?[xyz]|[xyz])(?:\s*[\[(](.*)[\])]|[\s_/,]+(.+))?", re.I)
_WIDE = str.maketrans("（）［］", "()[]")
_SPACED_CELL = re.compile(r'"[^"]*"|\S+')
_SPACED_TITLE = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s*(?:\[[^\]]*\]|\([^)]*\)))?|\S+')


class Column(NamedTuple):
    """Where a quantity stands, its title as written, and the unit in that title."""

    place: int
    title: str
    unit: str


class TableLayout(NamedTuple):
    """A table's header. `line` counts from 1, and a `delimiter` of " " means any white space."""

    line: int
    delimiter: str
    titles: list[str]
    columns: dict[str, Column]


def find_layout(lines: list[str], path: FilePath) -> TableLayout:
    """The first line that names the columns; failing that, the last comment that does."""
    commented, nearest = None, TableLayout(0, " ", [], {})
    for number, line in enumerate(lines[:_MOST_LINES_ABOVE], start=1):
        if "vx" not in line.lower().replace("_", "").replace(" ", "") and nearest.columns:
            continue
        bare = _uncommented(line)
        for delimiter in ",;\t| ":
            titles = _titles(bare, delimiter)
            layout = TableLayout(number, delimiter, titles, _columns(titles)[0])
            if not _missing(layout):
                if bare == line:
                    return _checked(layout, path)
                commented = layout
                break
            if len(layout.columns) > max(len(nearest.columns), 1):
                nearest = layout
    if commented:
        return _checked(commented, path)
    needed = "the columns are name, mass (or gm), x, y, z, vx, vy, vz"
    if nearest.columns:
        missing = ", ".join(_missing(nearest))
        raise ValueError(f"{path}, line {nearest.line}: there is no column {missing}; {needed}")
    problem = "has no header line" if any(map(str.strip, lines)) else "is empty"
    raise ValueError(f"{path} {problem}: {needed}")


def _uncommented(line: str) -> str:
    # Blanks take the place of the mark, so that aligned columns stay aligned.
    return re.sub(r"^\s*[#%!/]+", lambda mark: " " * len(mark[0]), line)


def _titles(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [title.strip('"') for title in _SPACED_TITLE.findall(line[:100_000])]
    cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _columns(titles: list[str]) -> tuple[dict[str, Column], list[tuple[Column, Column]]]:
    """The columns by quantity, and the pairs that claim the same one."""
    columns: dict[str, Column] = {}
    clashes = []
    for place, title in enumerate(titles):
        if not (found := _TITLE.fullmatch(title.translate(_WIDE))):
            continue
        key = re.sub("[_ ]", "", found[1].lower())
        key = "mass" if key == "m" else key
        # A suffix that is no unit, as in x_err, makes it some other column.
        if found[3] and (key == "name" or not parse_unit(found[3], DIMENSIONS[key])):
            continue
        column = Column(place, title, (found[2] or found[3] or "").strip())
        if key in columns:
            clashes.append((columns[key], column))
        columns[key] = column
    if "mass" in columns and "gm" in columns:
        clashes.append((columns["mass"], columns["gm"]))
    return columns, clashes


def _missing(layout: TableLayout) -> list[str]:
    has = layout.columns.keys()
    needed = ["x", "y", "vx", "vy"] + (["z", "vz"] if has & {"z", "vz"} else [])
    return ([] if has & {"mass", "gm"} else ["mass"]) + [key for key in needed if key not in has]


def _checked(layout: TableLayout, path: FilePath) -> TableLayout:
    for first, second in _columns(layout.titles)[1]:
        raise ValueError(
            f"{path}, line {layout.line}: columns {first.place + 1} ({quoted(first.title)}) and "
            f"{second.place + 1} ({quoted(second.title)}) give the same quantity: rename one"
        )
    return layout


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
            is_quoted_comment = first.startswith(_COMMENT) and not "".join(cells[1:]).strip()
            if is_rule or is_quoted_comment:
                continue
        if "".join(cells[width:]).strip() or (layout.delimiter == " " and len(cells) < width):
            remedy = {",": "put text or numbers that hold commas in quotes"}.get(
                layout.delimiter, "fill every cell, and put names that hold spaces in quotes"
            )
            column = f"column {width + 1}" if len(cells) > width else f"column {layout.titles[-1]}"
            raise ValueError(
                f"{path}, line {number}, {column}: the row has {len(cells)} cells, but the "
                f"header has {width}: {remedy}"
            )
        yield number, cells + [""] * (width - len(cells))


def _data_lines(lines: list[str], layout: TableLayout) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(itertools.islice(lines, layout.line, None), layout.line + 1):
        start = line.lstrip()
        if start and not start.startswith(_COMMENT):
            yield number, _without_remark(line, layout) if "#" in line else line


def _without_remark(line: str, layout: TableLayout) -> str:
    """Drop a closing `# remark`, but leave a name such as `Probe #2`."""
    found = re.search(r"\s#(?:\s|$)", line)
    if not found or line.count('"', 0, found.start()) % 2:
        return line
    kept = line[: found.start()]
    is_whole = len(_titles(kept, layout.delimiter)) >= len(layout.titles)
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
    cuts = _gutters(_uncommented(lines[layout.line - 1]), sample)
    numeric = [column.place for key, column in layout.columns.items() if key != "name"]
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
