"""One step: a system's flows, taken in a method's order."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit.methods.catalogue import METHODS, as_method
from jaxsplit.methods.method import Method
from jaxsplit.state import Status
from jaxsplit.systems.system import Phase, Span, System
from jaxsplit.tracing import loops
from jaxsplit.tracing.continuation import continued
from jaxsplit.tracing.flow import Flow
from jaxsplit.tracing.function import rewritten
from jaxsplit.tracing.powers import with_fast_powers
from jaxsplit.trees import PyTree, all_finite, pytree, static


def is_valid_for(method: Method, system: System) -> bool:
    """Whether `method` keeps its order on `system`."""
    return method.valid_for != "newtonian" or system.is_newtonian


def method_for(system: System, method: Method | str | None) -> Method:
    """The method that the user asked for, or the system's default; refused if it is not valid."""
    if not isinstance(system, System):
        raise TypeError(
            f"system must be a system, not {type(system).__name__}: "
            "wrap a force f(t, x) as newtonian(f), or a potential as conservative(potential)"
        )
    chosen = as_method(system.default_method if method is None else method)
    if not is_valid_for(chosen, system):
        valid = [m for m in METHODS.values() if m.valid_for == "any" and not m.is_complex]
        alike = [m.name for m in valid if m.order == chosen.order] or [m.name for m in valid]
        raise ValueError(
            f"method '{chosen.name}' is not valid for {system.name}: it is made for x″ = f(t, x) "
            f"and would lose its order. Use {', '.join(alike)} or the default, "
            f"{system.default_method}"
        )
    return chosen


class Tick(NamedTuple):
    """Step number `index` of the grid t0 + index · h. The clock is computed, never summed."""

    t0: Any
    index: Any
    h: Any


class Stage(NamedTuple):
    """A drift from `start` to `end`, and the kick after it, in fractions of a step."""

    start: Any
    end: Any
    drift: Any
    kick: Span


def _stages(method: Method, dtype: Any, idle_kick: bool) -> tuple[Stage, Stage]:
    """The table of stages, and the closing drift. A method that starts on a kick drifts by 0."""
    kick = np.array(method.kick)
    drift = np.array(method.drift if len(method.drift) > len(kick) else (0, *method.drift, 0))
    # Each drift is shared between the kick before it and the kick after it.
    before = np.cumsum(drift[:-1]) - np.cumsum(kick) + kick
    after = before[::-1]
    if idle_kick and drift[-1]:
        drift, kick, before, after = (np.append(part, 0) for part in (drift, kick, before, after))
    clock = np.concatenate([[0], np.cumsum(drift)])
    clock[len(drift) - (drift[-1] == 0) :] = 1
    table = Stage(clock[:-2], clock[1:-1], drift[:-1], Span(kick, before, after))
    closing = Stage(clock[-2], clock[-1], drift[-1], Span(0, 0, 0))
    return jax.tree.map(lambda column: np.asarray(column, dtype), (table, closing))


def _to_complex(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a.astype(np.promote_types(a.dtype, np.complex64)), tree)


@pytree
class Stepper:
    """A system and a method joined. The leaves are all the traced numbers that a step reads."""

    reset: Flow
    drift: Flow
    field: Flow
    kick: Flow
    verdict: Flow
    method: Method = static()
    keeps_time: bool = static()
    idle_kick: bool = static()
    dtype: np.dtype = static()

    @classmethod
    def of(cls, system: System, method: Method, t: jax.Array, phase: Phase) -> "Stepper":
        """Trace the system's flows, once each, for times like `t` and phases like `phase`."""
        if method.is_complex and any(map(jnp.iscomplexobj, jax.tree.leaves(phase))):
            raise ValueError(
                f"method '{method.name}' is complex and keeps the real part after each step, "
                "but this state is itself complex: use a real method such as 'r4' or 'r6'"
            )
        real = rewritten(system, with_fast_powers)
        inside = rewritten(system, continued) if method.is_complex else real
        z, moving = _to_complex((t, phase)) if method.is_complex else (t, phase)
        field = Flow.of(inside.field, z, moving)

        def verdict(before: Phase, after: Phase, h: Any) -> jax.Array:
            own = jnp.asarray(real.verdict(before, after, h), "int32")
            broken = (own == Status.DONE) & ~all_finite(after.replace(lost=None))
            return jnp.where(broken, np.int32(Status.NON_FINITE), own)

        return cls(
            Flow.of(real.reset, t, phase),
            Flow.of(inside.drift, z, moving, z),
            field,
            Flow.of(inside.kick, z, moving, field.blank(), Span(z, z, z)),
            Flow.of(verdict, phase, phase, t),
            method,
            system.keeps_time,
            system.drift_outweighs_kick and method.stages >= 6,
            z.dtype,
        )

    @property
    def stages(self) -> tuple[Stage, Stage]:
        """The table of stages, and the closing drift."""
        return _stages(self.method, self.dtype, self.idle_kick)

    @property
    def hands_on_field(self) -> bool:
        """Whether a step's last field is the next step's first."""
        return self.method.stages < len(self.method.kick)

    def clock(self, tick: Tick, fraction: Any) -> jax.Array:
        """The time that flows are given, a fraction of the way through a step."""
        if self.keeps_time:
            return tick.t0.astype(self.dtype)
        return tick.t0 + (tick.index.astype(tick.h.dtype) + fraction) * tick.h

    def drifted(self, tick: Tick, stage: Stage, phase: Phase) -> Phase:
        """The phase after a stage's drift."""
        return self.drift(self.clock(tick, stage.start), phase, stage.drift * tick.h)

    def field_at(self, tick: Tick, stage: Stage, phase: Phase) -> PyTree:
        """The field for a stage's kick."""
        return self.field(self.clock(tick, stage.end), phase)

    def kicked(self, tick: Tick, stage: Stage, phase: Phase, field: PyTree) -> Phase:
        """The phase after a stage's kick."""
        span = Span(*(part * tick.h for part in stage.kick))
        return self.kick(self.clock(tick, stage.end), phase, field, span)

    def step(self, tick: Tick, phase: Phase) -> Phase:
        """The phase one step on."""
        table, closing = self.stages
        phase = self.reset(self.clock(tick, 0).real, phase)
        phase = _to_complex(phase) if self.method.is_complex else phase
        phase = loops.scan(lambda p, stage: (self._stage(tick, stage, p)[0], None), phase, table)[0]
        phase = self.drifted(tick, closing, phase) if closing.drift else phase
        return jax.tree.map(jnp.real, phase) if self.method.is_complex else phase

    def step_with_field(self, tick: Tick, phase: Phase, field: PyTree) -> tuple[Phase, PyTree]:
        """The same step for one call fewer, given the field at its start; and that at its end."""
        table, _ = self.stages
        phase = self.reset(self.clock(tick, 0), phase)
        phase = self.kicked(tick, jax.tree.map(lambda column: column[0], table), phase, field)
        rest = jax.tree.map(lambda column: column[1:], table)
        return loops.scan(lambda c, s: (self._stage(tick, s, c[0]), None), (phase, field), rest)[0]

    def _stage(self, tick: Tick, stage: Stage, phase: Phase) -> tuple[Phase, PyTree]:
        phase = self.drifted(tick, stage, phase)
        field = self.field_at(tick, stage, phase)
        return self.kicked(tick, stage, phase, field), field
