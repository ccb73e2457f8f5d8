"""Give the ways that people write r⁻³ one fast form.

XLA calls a scalar `pow` for `s ** 1.5`, at twenty times the cost of a square root, and divides
each component of a vector on its own. Here both become products of one root or reciprocal.
Results change by a few units in the last place. So an operation is left alone if its result
reaches anything that would magnify such a change, such as `floor`, a comparison or `arccos`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from jaxsplit.arrays import is_concrete
from jaxsplit.tracing.jaxprs import as_written, evaluate, names, trace
from jaxsplit.tracing.roots import inverse_root

_LARGEST_POWER = 8
_POWERS = names("sqrt rsqrt pow integer_pow div broadcast_in_dim")
# These have no jump, no kink and no edge to their domain.
_SMOOTH = names("""
    add add_any sub mul div neg integer_pow square exp expm1 sin cos tanh logistic erf
    reduce_sum cumsum dot_general broadcast_in_dim reshape squeeze transpose rev slice pad
    dynamic_slice dynamic_update_slice gather scatter scatter-add concatenate stack unstack split
    select_n copy stop_gradient pvary
""")


def with_fast_powers(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with its half-integer powers and its divisions by roots rewritten."""

    def rewritten(*inputs: Any) -> Any:
        nested, structure = trace(function, *inputs)
        leaves = jax.tree.leaves(inputs)
        flat, _ = trace(lambda *values: evaluate(nested, values, as_written), *leaves)
        return structure.unflatten(evaluate(flat, leaves, _Powers(flat.jaxpr).rule))

    return rewritten


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _half_power(square: Any, n: int) -> Any:
    """`square ** (n / 2)`, for odd n."""
    return (lax.sqrt(square) if n > 0 else inverse_root(square)) ** abs(n)


@_half_power.defjvp
def _half_power_jvp(n: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    # At 0, the chain rule through the root would give 0 · ∞.
    return _half_power(*primals, n), tangents[0] * (n / 2 * _half_power(*primals, n - 2))


def _needed_exactly(jaxpr: Any) -> set[Any]:
    """The variables whose last bit may decide something."""
    exact: set[Any] = set()
    for eqn in reversed(jaxpr.eqns):
        is_smooth = eqn.primitive.name in _SMOOTH or (
            eqn.primitive.name == "convert_element_type"
            and jnp.issubdtype(eqn.params["new_dtype"], jnp.inexact)
        )
        if not is_smooth or exact.intersection(eqn.outvars):
            exact.update(atom for atom in eqn.invars if not isinstance(atom, Literal))
    return exact


class _Powers:
    """Remembers which values are powers of a square root. XLA drops those that go unused."""

    def __init__(self, jaxpr: Any) -> None:
        self._exact = _needed_exactly(jaxpr)
        self._roots: dict[Any, tuple[Any, int]] = {}  # A variable is √square to the power n > 0.

    def rule(self, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        result: Any = eqn.outvars[0] if eqn.outvars else None
        if name not in _POWERS or result.aval.dtype not in (np.float32, np.float64):
            return as_written(eqn, inputs)
        power = self._as_power(eqn, inputs)
        if power is not None and power[1] > 0:
            self._roots[result] = power
        if result not in self._exact and (value := self._faster(eqn, inputs, power)) is not None:
            return [value]
        return as_written(eqn, inputs)

    def _root_in(self, atom: Any) -> tuple[Any, int] | None:
        return None if isinstance(atom, Literal) else self._roots.get(atom)

    def _as_power(self, eqn: JaxprEqn, inputs: list[Any]) -> tuple[Any, int] | None:
        """`(square, n)`, if the result is √square to the power n."""
        name, root = eqn.primitive.name, self._root_in(eqn.invars[0])
        if name in ("sqrt", "rsqrt"):
            return inputs[0], 1 if name == "sqrt" else -1
        if name == "broadcast_in_dim" and root:
            adds_copies = np.prod(eqn.params["shape"]) > jnp.size(inputs[0])
            return None if adds_copies else (as_written(eqn, [root[0]])[0], root[1])
        twice = _twice_the_exponent(eqn, inputs)
        if twice % 2:
            return inputs[0], twice
        return (root[0], root[1] * twice // 2) if root and twice else None

    def _faster(self, eqn: JaxprEqn, inputs: list[Any], power: tuple[Any, int] | None) -> Any:
        if eqn.primitive.name == "div":
            numerator, denominator = inputs
            if root := self._root_in(eqn.invars[1]):
                return numerator * inverse_root(root[0]) ** root[1]
            if not is_concrete(denominator) and jnp.size(denominator) < jnp.size(numerator):
                return numerator * (1 / denominator)
        if power and power[1] < 0:
            return inverse_root(power[0]) ** -power[1]
        if eqn.primitive.name == "pow" and (twice := _twice_the_exponent(eqn, inputs)):
            return _half_power(inputs[0], twice) if twice % 2 else inputs[0] ** (twice // 2)
        return None


def _twice_the_exponent(eqn: JaxprEqn, inputs: list[Any]) -> int:
    """0, unless the operation raises to a small, known power that is a multiple of one half."""
    if eqn.primitive.name == "integer_pow":
        return 2 * eqn.params["y"]
    if eqn.primitive.name != "pow" or not is_concrete(inputs[1]) or np.ndim(inputs[1]):
        return 0
    twice = 2 * float(inputs[1])
    return int(twice) if twice.is_integer() and abs(twice) <= 2 * _LARGEST_POWER else 0
