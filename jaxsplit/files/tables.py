"""Tables of bodies."""

import array
import dataclasses
import itertools
import math
import operator
from collections.abc import Iterable

import numpy as np

from jaxsplit.files.layout import DIMENSIONS, Column, TableLayout, find_layout, rows
from jaxsplit.files.quantities import (
    ASK_FOR_UNITS,
    LENGTH,
    MASS,
    TIME,
    Unit,
    Units,
    parse_unit,
    unit_system,
)
from jaxsplit.files.text import FilePath, decimal_marks, quoted, read_lines, to_number
from jaxsplit.state import State

_EXAMPLES = {"mass": "kg", "gm": "km^3/s^2", "x": "km", "y": "km", "z": "km"}


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """N bodies and their units.

    Attributes:
        names: One name for each body.
        masses: Shape (N,). A test particle has mass 0.
        G: The constant of gravity; 1 where the masses are GM.
        state: Positions and velocities of shape (N, 3).
        units: The `Units` of all these, or `None` where they have no physical scale.
        epoch: The Julian day (TDB) of t = 0 for bodies in the ICRF, or else `None`.
        radii: Shape (N,), or `None` if the input gives none.
        notes: What was passed over or assumed in reading, a sentence each.

    Examples:
        >>> table = js.io.read_inputs("solar-system")
        >>> table.names[0], table.state.x.shape, table.epoch
        ('Sun', (9, 3), 2451544.5)
    """

    names: tuple[str, ...]
    masses: np.ndarray
    G: float
    state: State
    units: Units | None = None
    epoch: float | None = None
    radii: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def read_bodies(path: FilePath, units: str | None = None) -> Table:
    """Read a table with the columns name, mass (or m, or gm), x, y, z, vx, vy and vz.

    The columns may stand in any order and letter case, among others. Without z and vz the bodies
    lie in the plane z = 0. The file may have up to 2,000,000 lines and 1 GB.

    Args:
        path: A text file, separated by commas, semicolons, tabs or spaces.
        units: `"au-day"`, `"au-yr"`, `"km-s"`, `"si"`, `"kpc-myr"` or `"nbody"`: the units of the
            result, and of each column whose title gives none. By default the result has the
            length unit of x and the time unit of vx.

    Raises:
        ValueError: Naming the line and column that is wrong or ambiguous.

    Examples:
        >>> rows = ["name,mass,x,y,vx,vy", "Sun,1,0,0,0,0", "Earth,0,1,0,0,6.28"]
        >>> np.savetxt("pair.csv", rows, fmt="%s")
        >>> bodies = js.io.read_bodies("pair.csv", units="au-yr")
        >>> bodies.names, round(bodies.G, 2), bodies.state.x.shape
        (('Sun', 'Earth'), 39.48, (2, 3))
    """
    return parse_table(read_lines(path), path, units)


def parse_table(lines: list[str], path: FilePath, units: str | None) -> Table:
    """The bodies in these lines of the file `path`."""
    layout = find_layout(lines, path)
    columns = {key: layout.columns[key] for key in DIMENSIONS if key in layout.columns}
    first = next(rows(lines, layout, path), None)
    skip = 0
    if first and (with_units := _with_row_of_units(columns, first[1])):
        columns, skip = with_units, 1
    found, factors = _conversion(columns, units, f"{path}, line {layout.line}")

    def body_rows() -> Iterable[tuple[int, list[str]]]:
        return itertools.islice(rows(lines, layout, path), skip, None)

    may_hold_commas = layout.delimiter == ";" or any(
        ('"' if layout.delimiter == "," else ",") in line for line in lines
    )
    mark = _decimal_mark(body_rows(), columns, layout, path) if may_hold_commas else "."
    numbers, names, values = _parse(body_rows(), columns, layout, mark, path)
    if not names:
        raise ValueError(f"{path} has no bodies below its header on line {layout.line}")

    column = dict(zip(columns, (values * factors).T, strict=True))
    weight = "mass" if "mass" in columns else "gm"
    masses, zero = column[weight].copy(), np.zeros(len(names))
    x, v = (np.stack([column.get(kind + axis, zero) for axis in "xyz"], -1) for kind in ("", "v"))
    for i in np.flatnonzero(masses < 0):
        raise ValueError(f"{_cell(path, numbers[i], columns[weight])}: a mass cannot be negative")
    if pair := coinciding(x, masses > 0):
        a, b = pair
        raise ValueError(
            f"{path}, line {numbers[b]}, columns x, y, z: {quoted(names[b])} is at the same place "
            f"as {quoted(names[a])} on line {numbers[a]}: move or remove one of them"
        )
    return Table(tuple(names), masses, found.G if found else 1.0, State(x, v), found)


def coinciding(x: np.ndarray, chosen: np.ndarray) -> tuple[int, int] | None:
    """Two of the chosen bodies that stand at the same place, if there are any."""
    order = np.flatnonzero(chosen)[np.lexsort(x[chosen].T)]
    for i in np.flatnonzero((x[order[1:]] == x[order[:-1]]).all(axis=-1)):
        return int(order[i]), int(order[i + 1])
    return None


def _cell(path: FilePath, line: int, column: Column) -> str:
    return f"{path}, line {line}, column {column.title}"


def _with_row_of_units(columns: dict[str, Column], cells: list[str]) -> dict[str, Column] | None:
    """The columns with the units in `cells`, if that row holds units and no number."""
    units = {key: cells[column.place].strip(" [()]") for key, column in columns.items()}
    if any(map(decimal_marks, units.values())) or not parse_unit(units["x"], LENGTH):
        return None
    return {key: column._replace(unit=column.unit or units[key]) for key, column in columns.items()}


def _conversion(
    columns: dict[str, Column], units: str | None, header: str
) -> tuple[Units | None, np.ndarray]:
    """The units of the result, and the factor that takes each column to them."""
    own: dict[str, Unit] = {}
    for key, column in columns.items():
        if unit := parse_unit(column.unit, DIMENSIONS[key]):
            own[key] = unit
        elif column.unit:
            raise ValueError(
                f"{header}, column {column.title}: {quoted(column.unit)} is not a known unit of "
                f"{key}, such as {_EXAMPLES.get(key, 'km/s')}"
            )

    def ask(key: str, remedy: str) -> ValueError:
        example = f"'{key} [{_EXAMPLES.get(key, 'km/s')}]'"
        return ValueError(
            f"{header}, column {columns[key].title}: the unit is not known: {remedy}write it in "
            f"the header, as in {example}"
        )

    if units is not None:
        found = unit_system(units)
        if found is None and own:
            title = columns[next(iter(own))].title
            raise ValueError(f"{header}, column {title}: it has a unit, so leave out --units nbody")
    elif not own and "gm" in columns:
        found = None  # The motion is the same in any consistent units.
    else:
        for key in columns:
            # GM follows from the other columns only if they share their unit of length.
            is_implied = key == "gm" and len({u.parts[LENGTH] for u in own.values()}) == 1
            if key not in own and not is_implied:
                raise ask(key, f"{ASK_FOR_UNITS}, or ")
        mass = own["mass"].parts[MASS] if "mass" in own else "gm"
        found = Units(own["x"].parts[LENGTH], own["vx"].parts[TIME], mass)
    if found is None:
        return None, np.ones(len(columns))

    factors = {key: unit.size / found.size(DIMENSIONS[key]) for key, unit in own.items()}
    for key, other in itertools.product(columns.keys() - own.keys(), own):
        # With `x [km], y`, the y is surely not meant to be in the au of --units.
        if DIMENSIONS[key] == DIMENSIONS[other] and not math.isclose(factors[other], 1):
            raise ask(key, f"it is given for {other}, so ")
    found = found._replace(mass="gm") if "gm" in columns else found
    return found, np.array([factors.get(key, 1.0) for key in columns])


def _decimal_mark(
    body_rows: Iterable[tuple[int, list[str]]],
    columns: dict[str, Column],
    layout: TableLayout,
    path: FilePath,
) -> str:
    """The file's decimal mark. A cell such as 1,234 could have either, so the others decide."""
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}
    is_grouped = False
    for number, cells in body_rows:
        for column in columns.values():
            cell = cells[column.place]
            signs = [sign for sign in ".," if sign in cell]
            if not signs or (len(signs) == 1 and signs[0] in proof):
                continue
            marks = decimal_marks(cell)
            place = f"line {number}, column {column.title}: {quoted(cell)}"
            if len(marks) == 1:
                proof.setdefault(marks[0], place)
                is_grouped |= signs != marks
            elif marks:
                doubt.setdefault(signs[0], place)
    remedy = "use one decimal mark throughout, and no separator of thousands"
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


def _parse(
    body_rows: Iterable[tuple[int, list[str]]],
    columns: dict[str, Column],
    layout: TableLayout,
    mark: str,
    path: FilePath,
) -> tuple["array.array[int]", list[str], np.ndarray]:
    """Each body's line number, name and numbers."""
    numbers, names, values = array.array("q"), list[str](), array.array("d")
    pick = operator.itemgetter(*(column.place for column in columns.values()))
    name = layout.columns.get("name")
    for number, cells in body_rows:
        row = _plain_numbers(pick(cells), mark)
        if row is None:
            row = []
            for column in columns.values():
                try:
                    row.append(to_number(cells[column.place], mark))
                except ValueError as error:
                    raise ValueError(f"{_cell(path, number, column)}: {error}") from None
        names.append(cells[name.place].strip() if name else f"body {len(names) + 1}")
        if name and not names[-1]:
            raise ValueError(f"{_cell(path, number, name)}: the cell is empty")
        numbers.append(number)
        values.extend(row)
    return numbers, names, np.frombuffer(values).reshape(-1, len(columns))


def _plain_numbers(cells: tuple[str, ...], mark: str) -> list[float] | None:
    """The quick way through a row that needs none of the care of `to_number`."""
    text = "\0".join(cells)
    if "_" in text or (mark == "," and "." in text):
        return None
    try:
        row = list(map(float, text.replace(mark, ".").split("\0")))
    except ValueError:
        return None
    return row if math.isfinite(sum(row)) else None
