"""Text and numbers as people save them. Every reader of text starts here."""

import codecs
import gzip
import io
import math
import os
import re
import zlib
from collections.abc import Iterable, Sequence

FilePath = str | os.PathLike[str]

MOST_LINES = 2_000_000
MOST_BYTES = 1_000_000_000
FITS = b"SIMPLE  ="
HDF5 = b"\x89HDF\r\n\x1a\n"
_GZIP = b"\x1f\x8b"
_BLOCK = 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_AS_TEXT = "save its bodies as a table of plain text"
# By what a file starts with: what it is, and what to do.
_BINARY_KINDS = {
    rb"DAF/SPK|NAIF/DAF": "a JPL kernel (SPK), not a table: read it with io.read_spk, or give "
    "solar-system for the planets",
    rb"DA[FS]/(?:PCK|CK|DSK|EK)": "a SPICE kernel of orientations or shapes: it holds no orbits",
    rb"JPL Planetary Ephemeris DE(?s:.*)\0": "a binary JPL ephemeris: give solar-system instead",
    rb"(?s)(\0\x01\0\0|\0\0\x01\0).{256}\1|.{4}HEAD.{0,3}\0": "a Gadget snapshot in format 1 or 2, "
    "not HDF5: have Gadget write it with SnapFormat 3",
    rb"(?s).{12}(?:\0\0\0\x03|\x03\0\0\0)": f"binary, perhaps a Tipsy snapshot: {_AS_TEXT}",
    rb"REBOUND Binary File": f"a REBOUND archive: open it with REBOUND, and {_AS_TEXT}",
    re.escape(HDF5): "HDF5: if it is a snapshot, unpack it and give the file itself",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a workbook or an archive: save it as CSV, or unpack it",
    rb"(?s)\xfd7zXZ|BZh\d1AY|\x28\xb5\x2f\xfd|7z\xbc\xaf|.{257}ustar[\0 ]": "packed, and not by "
    "gzip alone: unpack it",
    rb"PAR1\x15": f"a Parquet table: {_AS_TEXT}",
    rb"ARROW1\0": f"an Arrow or Feather table: {_AS_TEXT}",
    rb"\x93NUMPY": "a NumPy array: write it with numpy.savetxt, and name its --columns",
    rb"\x80[\x02-\x05]": f"a Python pickle: {_AS_TEXT}",
    rb"SQLite format 3\0": f"an SQLite database: {_AS_TEXT}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file: {_AS_TEXT}",
    rb"CDF[\x01\x02\x05]": f"a netCDF file: {_AS_TEXT}",
    rb"%PDF|\x89PNG|\xff\xd8\xff": "a picture or a PDF, not text: give a table of bodies",
}
_TEXT_KINDS = {
    r"(?i)<!doctype html|<html": "a web page, not a table: download the file itself",
    r"version https://git-lfs": "only a pointer of Git LFS: fetch the file with git lfs pull",
    r"KPL/[A-Z]+\s": "a SPICE text kernel: it holds no orbits",
    r'\{\s*"|\[\s*\{': f"JSON, which is read only from Horizons: {_AS_TEXT}",
    r"(?:.*\n)?1 [ \dA-Z]{5}[UCS] .{60}\s*\n2 [ \dA-Z]{5} ": "two-line elements, which only the "
    "SGP4 model makes sense of: give the positions and velocities that it computes",
    r".{14}[A-Za-z ]\d{4} \d\d \d\d\.[\d ]{6}\d\d \d\d \d\d.{4}[+-]\d\d ": "observations in the "
    "Minor Planet Center's format, not orbits: fit one with jaxsplit fit, or with "
    "io.read_astrometry and fit_orbit",
    r"\)[O0]\+_\d\d\s+Integration": "Mercury's param.in: give big.in, and it is found beside that",
}
_SPELLINGS = str.maketrans("−–‒‐‑－dD\u00a0\u202f\u2009’", "------ee   '")
_SPELLINGS |= str.maketrans("０１２３４５６７８９．，＋", "0123456789.,+")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?:[{mark}]\d*)?)"
    )
    for mark, group in (".,", ",.")
}
# Fortran leaves out the letter when an exponent has three digits.
_BARE_EXPONENT = re.compile(r"(?<=[.,]\d)(\d*)([+-]\d{3})$")


def too_large(path: FilePath) -> ValueError:
    """The error for a file past the limits, which hold for what it unpacks to."""
    return ValueError(
        f"{path} is too large: the limit is {MOST_LINES:,} lines and {MOST_BYTES:,} bytes"
    )


def binary_kind(start: bytes) -> str | None:
    """What a file that starts with these 512 bytes is, if it is of a kind that is not read."""
    return next((kind for sign, kind in _BINARY_KINDS.items() if re.match(sign, start)), None)


def text_kind(lines: list[str]) -> str | None:
    """What a file with these lines is, if it is of a kind that is not read."""
    start = "\n".join(line[:200] for line in lines[:20] if line.strip())
    return next((kind for sign, kind in _TEXT_KINDS.items() if re.match(sign, start)), None)


def read_bytes(path: FilePath) -> bytes:
    """What a file holds, unpacked if it is gzipped."""
    with open(path, "rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
        # A pipe or a packed file has no known size, so it is read only as far as the limits.
        data, lines = io.BytesIO(), 0
        try:
            start = stream.peek(512)[:512]
            if kind := binary_kind(start):
                raise ValueError(f"{path} is {kind}")
            if os.fstat(file.fileno()).st_size > MOST_BYTES:
                raise too_large(path)
            is_binary = start.startswith(FITS)
            while block := stream.read(_BLOCK):
                lines += 0 if is_binary else block.count(b"\n")
                if lines > MOST_LINES or data.tell() + data.write(block) > MOST_BYTES:
                    raise too_large(path)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} cannot be unpacked ({error}): download it again") from None
    return data.getvalue()


def read_lines(path: FilePath) -> list[str]:
    """The lines of a text file, whatever its encoding and line ending."""
    return split_lines(decode(read_bytes(path), path), path)


def split_lines(text: str, path: FilePath) -> list[str]:
    """The lines of a text, whatever their ending."""
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for ending in "\x85\u2028\u2029":
        text = text.replace(ending, "\n")
    if "\x1b" in text:  # a terminal's colours
        text = re.sub(r"\x1b\[[\d;]*m", "", text)
    text = text.replace("\ufeff", "").rstrip("\x1a\n")
    if text.count("\n") >= MOST_LINES:
        raise too_large(path)
    return text.split("\n")


def decode(data: bytes, path: FilePath) -> str:
    """The text in these bytes, in whichever common encoding."""
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and 8 * (start := data[:4096]).count(0) > len(start):
        encodings = ["utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"]
    remedy = "save it as plain text in UTF-8"
    if data.startswith(_GZIP):
        raise ValueError(f"{path} is gzipped twice: unpack it")
    text = data.decode(encodings[0] if encodings else "utf-8", errors="replace")
    # Windows-1252 almost never passes for UTF-8, so one proper accent means a damaged UTF-8 file.
    if not encodings and "\ufffd" in text and text.replace("\ufffd", "").isascii():
        text = data.decode("cp1252", errors="replace")
    for sign in "\0\ufffd":
        if sign in text and (sign == "\0" or sign.encode() not in data):
            line = text.count("\n", 0, text.index(sign)) + 1
            raise ValueError(f"{path}, line {line}: it is not text in a known encoding: {remedy}")
    return text


def _respell(cell: str) -> str:
    cell = _BARE_EXPONENT.sub(r"\1e\2", cell.strip().translate(_SPELLINGS))
    return "-" + cell[:-1] if cell.endswith("-") else cell


def decimal_marks(cell: str) -> list[str]:
    """The decimal marks with which `cell` is a number: both for 12 and for 1,234."""
    cell = _respell(cell)
    return [mark for mark, number in _NUMBER.items() if number.fullmatch(cell)]


def to_number(cell: str, mark: str = ".") -> float:
    """The finite number in `cell`. The error says what is wrong, and the caller says where."""
    spelled = _respell(cell)
    if not spelled:
        raise ValueError("the cell is empty")
    if not _NUMBER[mark].fullmatch(spelled):
        doubt = ": brackets could mean negative or uncertain, so write it plainly"
        raise ValueError(f"{quoted(cell)} is not a number{doubt * spelled.startswith('(')}")
    for grouping in " '" + ".,".replace(mark, ""):
        spelled = spelled.replace(grouping, "")
    if not math.isfinite(value := float(spelled.replace(mark, "."))):
        raise ValueError(f"{quoted(cell)} is too large")
    return value


def lenient_number(cell: str, mark: str = "", unit: str = "") -> float:
    """The number in `cell`, which may repeat its column's unit: NaN if empty, inf if flawed."""
    bare = cell.strip().removesuffix(unit)
    if bare.lower() in ("", "nan", "-", "--", "n/a", "na"):
        return math.nan
    try:
        return to_number(bare, mark or [*decimal_marks(bare), "."][0])
    except ValueError:
        return math.inf


def quoted(text: str) -> str:
    """Someone's text, made fit for a message of one line."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:39] + "…")


def listed(words: Iterable[str]) -> str:
    """`a, b or c`."""
    *others, last = words
    return f"{', '.join(others)} or {last}" if others else last


def some(texts: Sequence[str], most: int = 5) -> str:
    """The first few of someone's texts, and how many more there are."""
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(map(quoted, texts[:most])) + more
