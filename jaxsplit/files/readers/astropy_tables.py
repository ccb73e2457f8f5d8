"""ECSV, FITS tables and VOTable, which astropy reads."""

import io
import re
import warnings
from typing import Any

import numpy as np

from jaxsplit.files.quantities import ANGLE, parse_unit
from jaxsplit.files.readers.columns import Column, complete_columns
from jaxsplit.files.readers.dates import written_date
from jaxsplit.files.readers.sheets import Sheet
from jaxsplit.files.readers.titles import DIMENSIONS, TEXTS, meaning, unit_in
from jaxsplit.files.text import MOST_LINES, FilePath, quoted, too_large
from jaxsplit.lazy import extra

_FORMATS = {"ECSV": "ascii.ecsv", "FITS": "fits", "VOTable": "votable"}


def read_table(
    content: bytes | list[str], kind: str, path: FilePath, titles: list[str] | None
) -> Sheet:
    """The columns of a file of this kind, with the units and masks that it declares."""
    reader = extra("astropy.table", f"{path} is {kind}, and reading that", "astropy").Table
    if kind == "VOTable" and isinstance(content, bytes):
        if re.search(rb"<(?:\w+:)?(?:STREAM[^>]*\shref|PARQUET)", content):
            raise ValueError(f"{path} only links to its rows: save it with the rows inside")
        # astropy makes room for as many rows as the file claims.
        if any(int(n) > MOST_LINES for n in re.findall(rb"nrows\s*=\s*.(\d{1,30})", content)):
            raise too_large(path)
    source = io.BytesIO(content) if isinstance(content, bytes) else content
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = reader.read(source, format=_FORMATS[kind])
    except MemoryError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"{path} cannot be read as {kind} ({cause}): save it again") from None
    if len(table) > MOST_LINES:
        raise too_large(path)
    sheet = _sheet(table, path, titles)
    if any("multiple tables" in str(warning.message) for warning in caught):
        sheet.note("it holds several tables, and only the first is read")
    return sheet


def _sheet(table: Any, path: FilePath, given: list[str] | None) -> Sheet:
    cells: dict[str, Any] = {}
    for name, column in table.columns.items():
        if getattr(column, "shape", ())[1:] in ((2,), (3,)):
            cells |= {
                f"{name} {axis}": column[:, i] for i, axis in enumerate("xyz"[: column.shape[1]])
            }
        else:
            cells[name] = column
    own, arrays = list(cells), list(cells.values())
    if given is not None and len(given) != len(own):
        raise ValueError(f"{path} has {len(own)} columns, but --columns names {len(given)}")
    columns = complete_columns(given or own, str(path), [_kind_of_unit(a) for a in arrays])
    is_free = not columns.keys() & {"name", "id"} and all(c.place for c in columns.values())
    if is_free and not given and _is_text(arrays[0]) and len(np.unique(arrays[0])) == len(table):
        columns["name"] = Column(0, own[0], "")
    sheet = Sheet(
        path, str(path), given or own, columns, {}, {}, np.arange(len(table)) + 1, noun="row"
    )
    sheet.remarks = _remarks(table.meta)
    for key, column in columns.items():
        values, factor = arrays[column.place], 1.0
        unit = getattr(meaning(column.title), "unit", "")
        unit = unit or (unit_in(own[column.place], key) if given else "")
        if key in DIMENSIONS and str(getattr(values, "unit", None) or ""):
            declared, factor = _spelled(values.unit, key)
            sizes = [parse_unit(text, DIMENSIONS[key]) for text in (unit, declared)]
            if all(sizes) and not np.isclose(sizes[0].size, sizes[1].size * factor, 1e-6, 0):  # type: ignore[union-attr]
                raise ValueError(
                    f"{path}, column {column.title}: its title has the unit {quoted(unit)}, but "
                    f"the file declares {quoted(str(values.unit))}: remove one"
                )
            unit = declared
        if hasattr(values, "tdb"):
            values, unit = values.tdb.jd, "jd"
        elif key == "tp" and _is_text(values):
            values, unit = [written_date(str(cell)) for cell in values], "jd"
        columns[key] = column._replace(unit=unit)
        values = np.ma.masked_array(values)
        mask, values = np.ma.getmaskarray(values), np.asarray(values.data)
        if values.ndim != 1 or (key not in TEXTS and values.dtype.kind not in "iuf"):
            raise ValueError(f"{path}, column {column.title}: it must hold one number in each row")
        if key in TEXTS:
            texts = (
                c.decode(errors="replace") if isinstance(c, bytes) else c for c in values.tolist()
            )
            sheet.texts[key] = [
                "" if m else str(t).strip() for t, m in zip(texts, mask, strict=True)
            ]
        else:
            sheet.numbers[key] = np.where(mask, np.nan, values.astype(float) * factor)
    return sheet


def _is_text(column: Any) -> bool:
    return isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "SU"


def _kind_of_unit(column: Any) -> str:
    """A unit that we know of the kind that the column declares, which can settle its meaning."""
    if not str(unit := getattr(column, "unit", None) or ""):
        return ""
    known = ("kg", "rad", "m", "s", "m/s", "m3/s2")
    return next((name for name in known if unit.is_equivalent(name)), str(unit))  # type: ignore[union-attr]


def _remarks(meta: dict[str, Any]) -> list[str]:
    """The metadata as lines of text, with astropy's names of frames cut into words."""
    remarks = []
    for key, value in meta.items():
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, str):
                words = re.sub("(?i)centric(?=[a-z])", "centric ", item[:1000])
                remarks.append(f"{'frame' if key == 'RADESYS' else key}: {words}")
    return remarks


def _spelled(unit: Any, key: str) -> tuple[str, float]:
    """The unit in a spelling of ours, and the factor that takes the column to it."""
    dimension = DIMENSIONS[key]
    powers = zip(("m", "s", "kg"), dimension, strict=True)
    si = "rad" if dimension == ANGLE else " ".join(f"{n}{p}" for n, p in powers if p)
    if not unit.is_equivalent(si):
        return str(unit), 1.0
    ours = parse_unit(str(unit), dimension)
    # Letter case tells Mm from mm, so our reading counts only where astropy agrees with it.
    if ours and np.isclose(ours.size, unit.to(si), 1e-3, 0):
        return str(unit), 1.0
    return si, unit.to(si)
