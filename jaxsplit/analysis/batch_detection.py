"""Whether a state with a leading axis is one state or a batch of them."""

from typing import Any

import jax
import numpy as np

from jaxsplit.running.propagator import propagator
from jaxsplit.state import State
from jaxsplit.systems.system import System
from jaxsplit.tracing.compiling import compiled


def rows_of(state: State, index: Any) -> State:
    """Some states of a batch; a scalar time is shared."""
    x, v, aux = jax.tree.map(lambda leaf: np.asarray(leaf)[index], (state.x, state.v, state.aux))
    return State(x, v, np.asarray(state.t)[index] if np.ndim(state.t) else state.t, aux)


def leading_size(state: State) -> int | None:
    """The length of the first axis, if every array of the state has the same."""
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves((state.x, state.v))}
    return next(iter(sizes.pop()), None) if len(sizes) == 1 else None


@compiled
def _step(system: System, state: State, dt: float) -> tuple[Any, Any]:
    end = propagator(system, "r2")(system.start(state), dt)
    return end.x, end.v


def _accepts(system: System, state: State) -> bool:
    try:
        jax.eval_shape(lambda: _step(system, state, 1.0))
    except (TypeError, ValueError, IndexError, AssertionError):
        return False
    return True


def _same(first: Any, second: Any) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.allclose(a, b, rtol=1e-5, atol=0) for a, b in pairs)


def is_batch(system: System, state: State, dt: float) -> bool:
    """Shapes cannot tell N particles from N orbits, so ask the system, with steps of `dt`."""
    if np.ndim(state.t):
        return True
    if not leading_size(state) or not _accepts(system, last := rows_of(state, -1)):
        return False
    if not _accepts(system, state):
        return True
    if all(np.ndim(leaf) == 1 for leaf in jax.tree.leaves(state.x)):
        return False
    # A force between rows changes when a row is left on its own. A force on one orbit does not.
    alone, as_orbit = rows_of(state, slice(-1, None)), _step(system, last, dt)
    if _accepts(system, alone) and _same(_step(system, alone, dt), as_orbit):
        return True
    # A potential that reads x[0], x[1] and x[2] as coordinates never reaches the last of many rows.
    if state.v is not None and not _same(as_orbit[1], last.v):
        pairs = zip(
            jax.tree.leaves(_step(system, state, dt)[1]), jax.tree.leaves(last.v), strict=True
        )
        if all(np.array_equal(np.asarray(after)[-1], before) for after, before in pairs):
            return True
    raise ValueError(
        f"this system moves x both as one state and as {leading_size(state)} separate ones, with "
        "different results: say which you mean with batch=False or batch=True"
    )
