"""The Minor Planet Center's packed designations, written out."""

import re
import string

_DIGITS = string.digits + string.ascii_uppercase + string.ascii_lowercase
_FIRST_EXTENDED = 620_000
_SURVEYS = {"PLS": "P-L", "T1S": "T-1", "T2S": "T-2", "T3S": "T-3"}
_COMET = re.compile(r"\d+[PDI](?:[-/].*)?|[PCDXI]/.*")


def _base_62(text: str) -> int:
    return sum(_DIGITS.index(digit) * 62**i for i, digit in enumerate(reversed(text)))


def unpacked(name: str) -> str:
    """3666 for 03666, 2008 TC3 for K08T03C or 2008TC3, and so on. Any other name stays."""
    name = " ".join(name.split())
    if found := re.fullmatch(r"\(?0*([0-9]+[PDI]?)(?:\.0)?\)?", name):
        return found[1]
    if re.fullmatch(r"[A-Za-z][0-9]{4}", name):
        return str(_base_62(name[0]) * 10_000 + int(name[1:]))
    if re.fullmatch(r"~[0-9A-Za-z]{4}", name):
        return str(_FIRST_EXTENDED + _base_62(name[1:]))
    if name[:3] in _SURVEYS and re.fullmatch(r"[0-9]{4}", name[3:]):
        return f"{name[3:]} {_SURVEYS[name[:3]]}"
    if found := re.fullmatch(r"([PCDXAI]?)([A-L])(\d\d)([A-Y])([0-9A-Za-z]\d)([0A-Za-z])", name):
        kind, century, year, half_month, cycle, last = found.groups()
        count = str(_base_62(cycle[0]) * 10 + int(cycle[1]) or "")
        order = last + count if last.isupper() else count + f"-{last.upper()}" * (last != "0")
        return f"{kind}{'/' * bool(kind)}{_base_62(century)}{year} {half_month}{order}"
    return re.sub(r"^((?:18|19|20)\d\d)([A-Z]{2}\d*)$", r"\1 \2", name)


def in_columns(text: str) -> tuple[str, ...]:
    """The number and the provisional designation in the first 12 columns of an observation."""
    number, provisional = text[:5].strip(), text[5:12].strip()
    if re.fullmatch(r"(\d{4})?[PCDXAI]", number):  # a comet's kind of orbit is in column 5
        if len(provisional) == 7:
            return tuple(unpacked(name) for name in (number, number[-1] + provisional) if name[1:])
        if number[1:] and re.fullmatch("[a-z]{1,2}", provisional):
            return (f"{unpacked(number)}-{provisional.upper()}",)
        number = number if number[1:] else ""
    # An observer's own label may look like a packed number.
    provisional = unpacked(provisional) if len(provisional) == 7 else provisional
    return tuple(name for name in (unpacked(number), provisional) if name)


def in_full_name(text: str) -> tuple[str, ...]:
    """Those in a name such as 99942 Apophis (2004 MN4), (2005 YU55) or 8P/Tuttle."""
    text = " ".join(text.split())
    if found := re.fullmatch(r"(\d+[PDI](?:-[A-Z]+)?)/(.*)", text):
        return (found[1],)
    main, inner = re.findall(r"^(.*?) ?(?:\(([^()]*[^()\d][^()]*)\))?$", text)[0]
    if _COMET.fullmatch(main):
        return (main,)
    if re.fullmatch(r"\d{4} [A-Z]{2}\d*", main) or not (
        found := re.fullmatch(r"\(?(\d+)\)? (.+)", main)
    ):
        return tuple(unpacked(name) for name in (main, inner) if name)
    return tuple(unpacked(name) for name in (found[1], inner, found[2]) if name)


def is_comet(name: str) -> bool:
    """Whether a designation is a comet's or an interstellar object's."""
    return bool(_COMET.fullmatch(name))
