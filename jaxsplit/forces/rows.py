"""The ready-made forces that can be given a few of their N bodies in place of all."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsplit.forces.formulas import Force, _linear_drag, _quadratic_drag
from jaxsplit.forces.oblate import _oblateness
from jaxsplit.forces.planets import _migration, _outgassing
from jaxsplit.forces.relativistic import _post_newtonian, _relativity
from jaxsplit.models import Option
from jaxsplit.trees import total

_BY_ROW = (
    _linear_drag,
    _quadratic_drag,
    _migration,
    _outgassing,
    _post_newtonian,
    _relativity,
    _oblateness,
)
_NOT_FOR_EACH = "axis", "centre", "wind"  # vectors, whatever the number of bodies


def acts_row_by_row(force: Any, massive: Sequence[int]) -> bool:
    """Whether `force` is known to read neither the time, nor one test particle for another body."""
    return isinstance(force, Force) and all(
        isinstance(term, Force)
        and term._formula in _BY_ROW
        and not any(map(callable, term._parameters.values()))
        and all(np.ndim(term._parameters.get(name, 0)) < 2 for name in _NOT_FOR_EACH)
        and (term._formula is not _oblateness or term.body.value in massive)
        for term in force._terms()
    )


def for_rows(force: Force, rows: Any, count: int, massive: Sequence[int]) -> Force:
    """Such a force on `count` bodies, for these alone, of which the `massive` come first."""

    def part(name: str, value: Any) -> Any:
        if name == "n_massive":
            return Option(len(massive))
        if name == "body":
            return Option(list(massive).index(value.value))
        if name in _NOT_FOR_EACH or getattr(value, "shape", ()) not in ((count,), (count - 1,)):
            return value
        return jnp.pad(value, (count - len(value), 0), "edge")[rows]

    return total(
        Force(term._formula, **{name: part(name, a) for name, a in term._parameters.items()})
        for term in force._terms()
    )
