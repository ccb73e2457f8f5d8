"""Indicators of chaos, from the growth of a deviation under the tangent map of the step."""

from typing import Any

import jax

from jaxsplit.analysis.tangent import Tangent
from jaxsplit.arrays import whole_number
from jaxsplit.running.arguments import check_measurement
from jaxsplit.running.batch import integrate_batch
from jaxsplit.running.integrate import integrate
from jaxsplit.state import State
from jaxsplit.systems.system import System


def megno(
    system: System, state: State, t_end: Any, *, seed: int = 0, in_axes: Any = None, **options: Any
) -> jax.Array:
    """The mean exponential growth factor of nearby orbits, ⟨Y⟩ (Cincotta and Simó 2000).

    It tends to 2 for quasi-periodic motion, to 0 for a harmonic one, and grows as λt/2 in chaos.

    Args:
        system: Any system.
        state: The start.
        t_end: The end of the run; or a list of times, to watch the result settle.
        seed: Chooses the direction of the first deviation.
        in_axes: For a batch, as in `integrate_batch`.
        **options: Those of `integrate`, except `save`.

    Returns:
        One number without units for each orbit and time; NaN where the run had ended.

    Examples:
        >>> kepler = js.conservative(lambda t, x: -1 / jnp.linalg.norm(x))
        >>> print(f"{js.megno(kepler, js.State([1, 0], [0, 1.1]), 1e4, dt=0.3):.1f}")
        2.0
    """
    return _mean_of("megno", system, state, t_end, seed, in_axes, options)


def lyapunov(
    system: System, state: State, t_end: Any, *, seed: int = 0, in_axes: Any = None, **options: Any
) -> jax.Array:
    """The largest Lyapunov exponent, as the mean rate of growth of a deviation over the run.

    Args:
        system: Any system.
        state: The start.
        t_end: The end of the run; or a list of times, to watch the result settle.
        seed: Chooses the direction of the first deviation.
        in_axes: For a batch, as in `integrate_batch`.
        **options: Those of `integrate`, except `save`.

    Returns:
        One rate, per unit of time, for each orbit and time; NaN where the run had ended.

    Examples:
        >>> hilltop = js.newtonian(lambda t, x: 4 * x)
        >>> print(f"{js.lyapunov(hilltop, js.State(0.0, 0.0), 1e3, dt=0.2):.1f}")
        2.0
    """
    return _mean_of("growth", system, state, t_end, seed, in_axes, options)


def _mean_of(
    total: str, system: System, state: State, t_end: Any, seed: int, in_axes: Any, options: Any
) -> jax.Array:
    check_measurement("a chaos indicator", system, state, options)
    seed = whole_number("seed", seed, 0)
    tangent, state = Tangent(system, total, seed), state.replace(aux=None)
    if in_axes is None:
        return integrate(tangent, state, t_end, **options).x
    in_axes = Tangent.around(in_axes, total, seed)
    return integrate_batch(tangent, state, t_end, in_axes=in_axes, **options).x
