"""Make a force like −|v| v differentiable at rest.

Its derivative at v = 0 is 0, but the chain rule through the root in |v| gives 0 · ∞. So a root of
anything that depends on v is given the slope 0 where it vanishes. No value changes, and a NaN
that the force itself returns still shows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxsplit.arrays import is_concrete
from jaxsplit.tracing.function import Function
from jaxsplit.tracing.jaxprs import as_written, evaluate, trace


def differentiable_at_rest(function: Function) -> Function:
    """`function(t, x, v, ...)`, with finite derivatives where a norm of v is 0.

    For `function(t, x)` of a first-order equation, x stands in for v.
    """
    return function.wrapped(_guarded)


def _guarded(*arguments: Any) -> Any:
    *inputs, function = arguments
    program, structure = trace(function, *inputs)
    # Keyed by id; each entry holds its value, so that no id is reused.
    moving = {id(leaf): leaf for leaf in jax.tree.leaves(inputs[:3][-1])}

    def rule(eqn: JaxprEqn, values: list[Any]) -> list[Any]:
        if not any(id(value) in moving for value in values):
            return as_written(eqn, values)
        if _is_root(eqn, values):
            base, *exponent = values
            (root,) = as_written(eqn, [jnp.where(base == 0, 1, base), *exponent])
            outputs = [jnp.where(base == 0, 0, root)]
        else:
            outputs = as_written(eqn, values)
        moving.update((id(value), value) for value in outputs)
        return outputs

    return structure.unflatten(evaluate(program, jax.tree.leaves(inputs), rule))


def _is_root(eqn: JaxprEqn, values: list[Any]) -> bool:
    if eqn.primitive.name == "pow" and is_concrete(values[1]) and np.isrealobj(values[1]):
        exponent = np.asarray(values[1])
        return bool(np.all((exponent > 0) & (exponent % 1 != 0)))
    return eqn.primitive.name == "sqrt"
