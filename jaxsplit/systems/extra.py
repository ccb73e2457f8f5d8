"""A kick by an acceleration that may depend on velocity, at a fixed number of calls.

The velocity v gets a twin w, and each is kicked by the acceleration at the other's value
(Hellström and Mikkola 2010). Both kicks are exact flows, so no Jacobian is needed.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxsplit.systems.system import Phase, Span
from jaxsplit.tracing.function import Function
from jaxsplit.tracing.passes.at_rest import differentiable_at_rest


def extra_function(extra: Callable[..., Any] | None) -> Function | None:
    """The `extra=` argument as a `Function`."""
    return None if extra is None else differentiable_at_rest(Function.of("extra(t, x, v)", extra))


def twin_kick(phase: Phase, acceleration: Callable[[jax.Array], jax.Array], span: Span) -> Phase:
    """Kick `phase.v`, with `phase.w` as its twin, by `acceleration(velocity)`. Three calls."""
    phase = phase.add(w=span.before * acceleration(phase.v))
    phase = phase.add(v=span.total * acceleration(phase.w))
    return phase.add(w=span.after * acceleration(phase.v))
