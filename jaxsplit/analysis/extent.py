"""How near, how far and how high orbits go, from their turning points between the steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsplit.arrays import as_array, dot, safe_sqrt
from jaxsplit.running.arguments import check_measurement
from jaxsplit.running.batch import integrate_batch
from jaxsplit.running.integrate import integrate
from jaxsplit.state import State
from jaxsplit.systems.nbody import NBody
from jaxsplit.systems.system import Phase, Reversibility, System
from jaxsplit.systems.wrapper import Wrapper
from jaxsplit.trees import PyTree, exportable, pytree, shapes


@exportable
class Extent(NamedTuple):
    """The bounds of an orbit over a run. Each has one value for each orbit of a batch.

    Attributes:
        pericentre: The least distance from the origin.
        apocentre: The greatest.
        eccentricity: (apocentre − pericentre) / (apocentre + pericentre).
        z_max: The greatest distance from the plane z = 0.

    Examples:
        >>> js.orbits.Extent._fields
        ('pericentre', 'apocentre', 'eccentricity', 'z_max')
    """

    pericentre: Any
    apocentre: Any
    eccentricity: Any
    z_max: Any


def _quintic(h: Array, start: tuple[Array, ...], end: tuple[Array, ...]) -> list[Array]:
    """Hermite's coefficients for x in the fraction of a step, from x, v and a at both its ends."""
    c0, c1, c2 = start[0], h * start[1], h * h / 2 * start[2]
    x, v, a = end[0] - c0 - c1 - c2, h * end[1] - c1 - 2 * c2, h * h / 2 * end[2] - c2
    return [c0, c1, c2, 10 * x - 4 * v + a, 7 * v - 15 * x - 2 * a, 6 * x - 3 * v + a]


def _at(curve: list[Array], s: Array) -> tuple[Array, Array, Array]:
    """A polynomial, and its first two derivatives."""
    x, v, a = curve[-1], 0 * curve[-1], 0 * curve[-1]
    for coefficient in curve[-2::-1]:
        x, v, a = x * s + coefficient, v * s + x, a * s + 2 * v
    return x, v, a


def _turning_point(curve: list[Array], rates: Callable[..., tuple[Array, Array]]) -> Array:
    """x where the first of `rates(x, v, a)` is 0; the second is its slope.

    If there is no such place, this is just another point of the step, which does no harm.
    """

    def moved(s: Any, rate: Array, slope: Array) -> Array:
        return jnp.clip(s - rate / jnp.where(slope == 0, 1, slope), 0, 1)

    first, last = (rates(*_at(curve, s))[0] for s in jnp.arange(2, dtype=curve[0].dtype))
    s = jax.lax.stop_gradient(moved(0, first, last - first))
    for _ in range(2):
        s = moved(s, *rates(*_at(curve, s)))
    return _at(curve, s)[0]


def _reach(x: Array) -> Array:
    """−r, r and |z|: the three whose maxima are wanted."""
    r = safe_sqrt(dot(x, x))
    return jnp.stack([-r, r, abs(x[2]) if len(x) == 3 else 0 * r])


@pytree
class Surveyed(Wrapper):
    """A system that shows, in place of x, the maxima of `_reach` so far.

    Its own variables: those `maxima`; the time `now`; and the time, x, v and a at the `last` node.
    """

    base: System

    reversibility = Reversibility.NONE

    def enter(self, state: State) -> Phase:
        phase, last = self.base.enter(state), (state.t, state.x, state.x, state.x)
        own = {"maxima": _reach(state.x), "now": state.t, "last": last}
        return phase.replace(w={"base": phase.w, **own})

    def _surveyed(self, t: Any, phase: Phase) -> dict[str, PyTree]:
        x, v = super().leave(phase)
        (before, *start), end = phase.w["last"], (x, v, self.base.acceleration(t, x, v))
        curve = _quintic(t - before, tuple(start), end)
        points = [x, _turning_point(curve, lambda x, v, a: (dot(x, v), dot(v, v) + dot(x, a)))]
        if len(x) == 3:
            points.append(_turning_point(curve, lambda x, v, a: (v[2], a[2])))
        maxima = phase.w["maxima"]
        for point in points:
            maxima = jnp.maximum(maxima, _reach(point))
        return {"maxima": maxima, "last": (t, *end)}

    def leave(self, phase: Phase) -> tuple[PyTree, PyTree]:
        return (self._surveyed(phase.w["now"], phase)["maxima"],) * 2

    def reset(self, t: Any, phase: Phase) -> Phase:
        return self.with_own(super().reset(t, phase), **self._surveyed(t, phase))

    def drift(self, t: Any, phase: Phase, h: Any) -> Phase:
        return self.with_own(super().drift(t, phase, h), now=t + h)


def extent(
    system: System, states: State, t_end: Any, *, in_axes: Any = None, **options: Any
) -> Extent:
    """The pericentre, apocentre, eccentricity and greatest height of orbits, up to `t_end`.

    Turning points are found between the steps, and nothing is stored along the way. The start and
    the end count too, so a run shorter than one turn gives the bounds of that arc alone.

    Args:
        system: The motion of one particle, such as `conservative(potential)`.
        states: One orbit, with x of shape (3,) or (2,), or a batch with one in each row.
        t_end: The end of the run, on either side of the start; or one for each orbit.
        in_axes: For a batch of parameters, as in `integrate_batch`.
        **options: Those of `integrate`, except `save`.

    Returns:
        An `Extent`. An orbit whose run failed has NaN.

    Examples:
        >>> sun = js.conservative(js.potentials.point_mass(1.0))
        >>> stars = js.State([[1.0, 0, 0], [0.4, 0, 0]], [[0, 1.0, 0], [0, 2.0, 0]])
        >>> print(js.orbits.extent(sun, stars, 10.0).eccentricity.round(6))
        [0.  0.6]
    """
    check_measurement("the bounds", system, states, options)
    if isinstance(system, NBody) or system.clock:
        raise TypeError(
            f"extent follows single particles in physical time, which {system.name} does not: "
            "give conservative(potential) or the like. Among N bodies, use crossings"
        )
    shape, t_end = getattr(states.x, "shape", ()), as_array(t_end, "t_end")
    if len(shape) not in (1, 2) or shape[-1] not in (2, 3):  # type: ignore[misc]
        raise ValueError(f"x has shape {shapes(states.x)}: give (3,) or (2,) for each orbit")
    if in_axes is None and t_end.shape not in ((), shape[:-1]):
        raise ValueError(f"t_end has shape {t_end.shape}: give one time, or one for each orbit")
    surveyed, states = Surveyed(system), states.replace(aux=None)
    if in_axes is None and len(shape) == 1:
        maxima = integrate(surveyed, states, t_end, **options).x
    else:
        axes = Surveyed.around(in_axes or (None, 0, 0))
        maxima = integrate_batch(surveyed, states, t_end, in_axes=axes, **options).x
    near, far, high = -maxima[..., 0], maxima[..., 1], maxima[..., 2]
    return Extent(near, far, (far - near) / (far + near), high)
