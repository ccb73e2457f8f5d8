import functools

import jax
import numpy as np
import pytest
from convergence import dop853, measured_order, quick_jit

import jaxsplit as js

BINARY = js.State([[0.5, 0.0], [-0.5, 0.0]], [[0.1, 0.5], [0.0, -0.5]])
VALID = [name for name, method in js.METHODS.items() if method.valid_for != "newtonian"]


def drag(t, x, v):
    return -0.02 * (1 + t * v * v) * v


@functools.cache
def exact(t):
    def equation(t, x, v):
        apart = x[::-1] - x
        return 0.5 * apart / np.linalg.norm(apart[0]) ** 3 + drag(t, x, v)

    return dop853(equation, BINARY, t)


@pytest.mark.slow
@pytest.mark.parametrize("method", VALID)
def test_a_force_that_depends_on_velocity_keeps_the_order_of_every_valid_method(method):
    order = measured_order(js.nbody([0.5, 0.5], extra=drag), method, BINARY, 2.0, exact)
    assert order == pytest.approx(js.METHODS[method].order, abs=0.2)


def test_methods_made_for_newtonian_forces_are_refused():
    with pytest.raises(ValueError, match="not valid for nbody with extra="):
        js.propagator(js.nbody([0.5, 0.5], extra=drag), "rkn6")


@pytest.mark.parametrize("count", [2, 40])
def test_extra_is_called_three_times_a_stage_whatever_the_number_of_bodies(count):
    calls = []

    def counted(t, x, v):
        jax.debug.callback(lambda: calls.append(1), ordered=True)
        return -v

    start = js.State(*np.random.default_rng(0).normal(size=(2, count, 3)))
    js.propagator(js.nbody(np.ones(count), extra=counted), "r4")(start, 0.01)
    jax.effects_barrier()
    assert len(calls) == 3 * js.METHODS["r4"].stages


def test_quadratic_drag_has_finite_derivatives_on_a_body_at_rest():
    def speed_after_a_step(v):
        system = js.nbody([1.0], extra=lambda t, x, v: -jax.numpy.linalg.norm(v) * v)
        return js.propagator(system, "r2")(js.State(0 * v, v), 0.1).v.sum()

    assert quick_jit(jax.grad(speed_after_a_step))(np.zeros((1, 2))).tolist() == [[1, 1]]
