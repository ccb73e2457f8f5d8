"""From a tolerance to the settings of a sum, and the check that the sum has met it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.gravity.tree.batches import running_sum
from jaxsplit.gravity.tree.build import LEAF_SIZE
from jaxsplit.tracing import loops
from jaxsplit.trees import total

_CHECKED_BODIES = 48
_MOST_SUMS = 4
_AIM = 0.5  # of the tolerance, for a sum that is taken again
_WEAKEST_FORCE = 1e-6  # of its leaf's pull; the error of a weaker force is judged against this


def expansion_order(tolerance: float) -> int:
    """The order that reaches the tolerance soonest."""
    return 4 if tolerance > 2e-4 else 5


def allowed_error(tolerance: float) -> float:
    """The error of one pair of cells. At tighter tolerances each body has more such pairs.

    The factors bring the rms error to about 0.9 of the tolerance for a uniform cube or a thin
    sheet, whose pulls cancel more than most; a sphere then has about half of it.
    """
    return tolerance * (tolerance / 1e-3) ** 0.2 * {4: 1.0, 5: 1.4}[expansion_order(tolerance)]


def refined(
    summed: Callable[[jax.Array], jax.Array],
    exact: Callable[[jax.Array, jax.Array], jax.Array],
    pull: jax.Array,
    tolerance: float,
) -> jax.Array:
    """Accelerations whose rms relative error, as measured on a sample, is within the tolerance.

    The first sum nearly always is. Where the pulls on many bodies cancel, as inside a shell, it
    is taken again, with the accelerations that it found in place of the rough `pull`.

    Args:
        summed: The accelerations (leaves, 3, `LEAF_SIZE`), given a pull for each leaf.
        exact: The accelerations (3, bodies) of the bodies with these leaves and places in them.
        pull: The first guess at the size of each leaf's accelerations.
        tolerance: The rms relative error that is allowed.
    """
    unit = jnp.where(pull > 0, pull, 1)
    weakest = max(_WEAKEST_FORCE, 4 * float(jnp.finfo(pull.dtype).eps) / tolerance)

    def attempt(state: Any) -> Any:
        sums, _, assumed = state
        results = summed(assumed * unit)
        found = results / unit[:, None, None]
        square = total(jnp.unstack(found * found, axis=1)) + weakest**2

        # Each body is drawn in proportion to the squared relative error that it is likely to have.
        weights = assumed[:, None] ** 2 / square
        leaves, places = _drawn(weights)
        miss = (exact(leaves, places) / unit[None, leaves] - found[leaves, :, places].T) / assumed[
            None, leaves
        ]
        error = jnp.sqrt(total(miss * miss).mean())

        sums = jnp.where(error * jnp.sqrt(weights.mean()) > tolerance, sums + 1, _MOST_SUMS)
        factor = jnp.clip(_AIM * tolerance / error, 0.1, 0.5)
        return sums, results, jnp.minimum(assumed, factor / jnp.sqrt((1 / square).mean(1)))

    start = np.int32(0), jnp.zeros((len(pull), 3, LEAF_SIZE), pull.dtype), jnp.ones_like(pull)
    return loops.while_loop(lambda state: state[0] < _MOST_SUMS, attempt, start)[1]


def _drawn(weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rows and columns of a systematic sample, evenly spaced in the sum of the weights."""
    ends = running_sum(weights.ravel())
    marks = (jnp.arange(_CHECKED_BODIES, dtype=weights.dtype) + 0.5) / _CHECKED_BODIES * ends[-1]
    return jnp.divmod(jnp.minimum(jnp.searchsorted(ends, marks), len(ends) - 1), LEAF_SIZE)
