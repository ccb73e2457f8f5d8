"""Independent solutions from SciPy, and measured orders of convergence."""

import functools

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxsplit as js

# For short runs, where optimizing the machine code takes far longer than running it.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def flat(state):
    """All of x and v, as one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves((state.x, state.v))])


def dop853(f, start, t_end):
    """`flat` of the state at `t_end`, for x″ = f(t, x, v); or x′ = f(t, x) if there is no v.

    An f that gives a tuple gives both x′ and v′.
    """
    shape = np.shape(start.x)

    def rate(t, y):
        if start.v is None:
            return np.ravel(f(t, y.reshape(shape)))
        x, v = y.reshape(2, *shape)
        rates = f(t, x, v)
        return np.ravel(rates if isinstance(rates, tuple) else [v, rates])

    span = (float(start.t), float(t_end))
    return solve_ivp(rate, span, flat(start) * 1.0, "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]


def marcher(system, method, start):
    """`march(dt, steps)`, the state after that many steps of the propagator. It compiles once."""
    step = js.propagator(system, method)

    @quick_jit
    def march(dt, steps):
        return jax.lax.fori_loop(0, steps, lambda _, state: step(state, dt), system.start(start))

    return march


def measured_order(system, method, start, span, exact, floor=3e-13):
    """The slope of the error over the last doubling of steps that stays above `floor`.

    `exact(t)` is `flat` of the true state.
    """
    march, exact = marcher(system, method, start), functools.cache(exact)
    errors = []
    for steps in (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256):
        end = march(span / steps, steps)
        t = float(end.t) if system.clock else start.t + span
        error = np.linalg.norm(flat(end) - exact(t))
        if error < floor:
            break
        errors.append(error)
    return np.log2(errors[-3] / errors[-1])
