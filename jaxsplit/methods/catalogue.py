"""The paper's family of methods and the published ones, by name."""

import cmath
import dataclasses
import decimal
import difflib
import json
from collections.abc import Iterator, Mapping
from importlib import resources
from typing import Any

from jaxsplit.methods.extrapolation import Extrapolation, refuse_extrapolation
from jaxsplit.methods.method import LEAPFROG, MAX_ORDER, MAX_STAGES, Method, compose

_PAPER = "C. Schwartz, 2017, Numerical Method in Classical Dynamics"


def triple_jump(method: Method | str, *, complex: bool = False) -> Method:
    """Raise a method's order by two, by running it three times with weights β, γ, β.

    Args:
        method: A method of order p, or its name. The result may have order 14 at most.
        complex: Take the complex root of 2β + γ = 1, 2βᵖ⁺¹ + γᵖ⁺¹ = 0 in place of the real one.
            All three sub-steps then go forward in the real part of time.

    Examples:
        >>> js.triple_jump("r8")
        Method('triple_jump(r8)', order=10, stages=81)
    """
    base = as_method(method)
    refuse_extrapolation(base, "triple_jump")
    p = base.order
    if p + 2 > MAX_ORDER or 3 * base.stages > MAX_STAGES:
        raise ValueError(
            f"triple_jump of {base} would pass the limit of order {MAX_ORDER} and "
            f"{MAX_STAGES:,} stages: use a smaller step, or a published method like 'sofroniou10'"
        )
    if complex:
        beta: Any = 1 / (2 - 2 ** (1 / (p + 1)) * cmath.exp(1j * cmath.pi * p / (p + 1)))
        weights = beta, 1 - 2 * beta, beta
    else:
        # In float64, γ = 1 − 2β would double the rounding error of β.
        with decimal.localcontext(prec=40):
            beta = 1 / (2 - 2 ** (1 / decimal.Decimal(p + 1)))
            weights = float(beta), float(1 - 2 * beta), float(beta)
    drift, kick = compose(base, weights)
    name = f"triple_jump({base.name}{', complex=True' if complex else ''})"
    return Method(name, p + 2, drift, kick, base.valid_for, base.citation)


def as_method(method: Method | str) -> Method:
    """The method itself, or the one of that name."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f"method must be a name such as 'r4' or a Method, not {type(method).__name__}: "
            "build one from coefficients with composition or splitting"
        )
    if method == Extrapolation.name:
        return Extrapolation()
    if method not in METHODS:
        raise ValueError(_unknown(method))
    return METHODS[method]


def _unknown(name: Any) -> str:
    wanted = {"leapfrog": "r2", "verlet": "r2"}.get(str(name).lower(), str(name).lower())
    nearest = difflib.get_close_matches(wanted, [*METHODS, Extrapolation.name], n=3, cutoff=0)
    return (
        f"unknown method {name!r}: the nearest names are {', '.join(nearest)}; "
        "jaxsplit.METHODS lists them all"
    )


def _from_the_paper() -> Iterator[Method]:
    real = rotated = dataclasses.replace(LEAPFROG, citation=_PAPER)
    yield real
    for order in (4, 6, 8):
        real = dataclasses.replace(triple_jump(real), name=f"r{order}")
        yield real
    for order in (4, 6):
        rotated = dataclasses.replace(triple_jump(rotated, complex=True), name=f"r{order}_complex")
        yield rotated


def _published() -> Iterator[Method]:
    def numbers(texts: list[Any]) -> tuple[Any, ...]:
        return tuple(float(t) if isinstance(t, str) else complex(*map(float, t)) for t in texts)

    text = resources.files(__package__).joinpath("published.json").read_text(encoding="utf-8")
    for entry in json.loads(text):
        if "weights" in entry:
            drift, kick = compose(LEAPFROG, numbers(entry["weights"]))
        else:
            drift, kick = numbers(entry["drift"]), numbers(entry["kick"])
        yield Method(
            entry["name"], entry["order"], drift, kick, entry["valid_for"], entry["citation"]
        )


class _Catalogue(Mapping[str, Method]):
    """Every built-in `Method`, by name. It cannot be changed.

    Examples:
        >>> js.METHODS["rkn8"]
        Method('rkn8', order=8, stages=19)
    """

    def __init__(self) -> None:
        self._methods = {method.name: method for method in (*_from_the_paper(), *_published())}

    def __getitem__(self, name: str) -> Method:
        if name not in self._methods:
            raise KeyError(_unknown(name))
        return self._methods[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._methods)

    def __len__(self) -> int:
        return len(self._methods)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values()))


METHODS: Mapping[str, Method] = _Catalogue()
"""Every built-in `Method`, by name."""
