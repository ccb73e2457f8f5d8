"""One test particle in the field of massive bodies whose motion is known."""

from typing import Any

import jax.numpy as jnp

from jaxsplit.forces.bodies import PresentBodies
from jaxsplit.gravity import contacts
from jaxsplit.gravity.contacts import Passage, band, length
from jaxsplit.state import State, Status
from jaxsplit.systems.bodies.ephemeris import BodyTable
from jaxsplit.systems.extra import twin_kick
from jaxsplit.systems.system import Equation, Phase, Span, System
from jaxsplit.systems.wrapper import Wrapper
from jaxsplit.tracing.function import Function
from jaxsplit.tracing.roots import inverse_root
from jaxsplit.trees import PyTree, pytree, select


@pytree
class Particle(System):
    """x has shape (d,). `extra` takes the massive bodies and then the particle.

    `w` is the twin of the velocity, if there is an `extra`.
    """

    sources: BodyTable
    gm: Any
    softening2: Any  # with each source
    extra: Function | None
    bodies: PresentBodies | None  # those that `extra` takes

    name = "a test particle"

    @property
    def kind(self) -> str:
        return "newtonian" if self.extra is None else "any"

    @property
    def equation(self) -> Equation:
        return Equation.POSITION_FORCE if self.extra is None else Equation.FORCE

    def acceleration(self, t: Any, x: Any, v: Any) -> Any:
        field = self.field(t, Phase(x))
        if self.extra is None:
            return field
        x, v = jnp.vstack([field[1].T, x]), jnp.vstack([field[2].T, v])
        return field[0] + self.extra.like(x, t, x, v, self.bodies)[-1]

    def enter(self, state: State) -> Phase:
        return self.reset(state.t, Phase(state.x, state.v))

    def reset(self, t: Any, phase: Phase) -> Phase:
        return phase if self.extra is None else phase.replace(w=phase.v)

    def field(self, t: Any, phase: Phase) -> PyTree:
        x, v = self.sources.at(t)
        toward = x - phase.x[:, None]
        inverse = inverse_root(contacts.dot(toward, toward) + self.softening2)
        pull = ((self.gm * inverse * inverse * inverse) * toward).sum(1)
        return pull if self.extra is None else (pull, x, v)

    def kick(self, t: Any, phase: Phase, field: PyTree, span: Span) -> Phase:
        extra = self.extra
        if extra is None:
            return phase.add(v=span.total * field)
        x = jnp.vstack([field[1].T, phase.x])

        def acceleration(v: Any) -> Any:
            return field[0] + extra.like(x, t, x, jnp.vstack([field[2].T, v]), self.bodies)[-1]

        return twin_kick(phase, acceleration, span)


@pytree
class Mortal(Wrapper):
    """A particle whose run ends, as a collision, where it hits a source or escapes.

    Its own variable is `t`, the time at the end of the last whole step.
    """

    base: Particle
    reach: Any  # the distance at which it touches each source; 0 where it cannot
    max_distance: Any

    equation = property(lambda self: self.base.equation)

    def enter(self, state: State) -> Phase:
        phase = self.base.enter(state)
        return phase.replace(w={"base": phase.w, "t": state.t})

    def jump(self, t: Any, phase: Phase) -> Phase:
        return self.with_own(phase, t=t)

    def _relative(self, t: Any, particle: Phase | State) -> tuple[Any, Any]:
        x, v = self.base.sources.at(t)
        return particle.x[:, None] - x, particle.v[:, None] - v

    def _gaps(self, t: Any, particle: Phase | State) -> tuple[Any, Any]:
        """Over their bands: the gap to each source, and that to `max_distance`."""
        apart, limit = length(self._relative(t, particle)[0]), self.max_distance
        gaps = (apart - self.reach) / band(self.reach, particle.x)
        outer = (limit - length(particle.x)) / band(limit, particle.x)
        return jnp.where(self.reach > 0, gaps, jnp.inf), jnp.where(limit < jnp.inf, outer, jnp.inf)

    def status(self, before: Phase, after: Phase, h: Any) -> Any:
        gaps, outer = self._gaps(before.w["t"], before)
        return jnp.where(jnp.minimum(gaps.min(), outer) <= 1, int(Status.COLLISION), 0)

    def fraction_allowed(self, before: Phase, after: Phase, h: Any) -> Any:
        t, reach = before.w["t"], self.reach
        (x0, v0), (x1, v1) = self._relative(t, before), self._relative(t + h, after)
        path, fall = Passage(x0, h * v0, x1, h * v1), self.base.gm * h * h
        hits = contacts.fraction_to_contact(path, reach, band(reach, after.x), fall)
        path = Passage(before.x, h * before.v, after.x, h * after.v)
        leaves = contacts.fraction_to_escape(path, self.max_distance)
        leaves = jnp.where(self.max_distance < jnp.inf, leaves, jnp.inf)
        return jnp.minimum(jnp.where(reach > 0, hits, jnp.inf).min(), leaves)

    def fate(self, state: State) -> tuple[Any, Any]:
        """From the state at which the run has ended, the time, and the source hit or else −1."""
        (gaps, outer), (x, v) = self._gaps(state.t, state), self._relative(state.t, state)
        hit = jnp.argmin(gaps).astype("int32")
        events = (
            (gaps[hit], self.reach[hit], x[:, hit], v[:, hit], hit),
            (outer, self.max_distance, state.x, state.v, jnp.int32(-1)),
        )
        gap, distance, x, v, which = select(gaps[hit] <= outer, *events)
        return state.t + jnp.where(gap >= -1, contacts.time_to_reach(distance, x, v, 0), 0), which
