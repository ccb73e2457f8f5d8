import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsplit as js

START = js.State([1.0, 0.0], [0.0, 1.0])
# Off the grid, unsorted, on both sides of the start, and one inside the first step.
TIMES = np.array([2.93, -1.37, 0.013, 5.71])


def gravity(t, x, gm):
    return -gm * x / jnp.linalg.norm(x) ** 3


def circle_error(x):
    return np.linalg.norm(x - np.stack([np.cos(TIMES), np.sin(TIMES)], axis=1), axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "gm", "miss"),
    [
        (100, 0.625, 2.291e-3),
        (100, 1.0, 5.344e-6),
        (100, 2.5, 1.236e-4),
        (1000, 0.625, 1.777e-7),
        (1000, 1.0, 5.343e-10),
        (1000, 2.5, 1.275e-8),
    ],
)
def test_the_kepler_table_matches_extended_precision(steps, gm, miss):
    period = 2 * np.pi * np.sqrt((2 - 1 / gm) ** -3 / gm)
    solution, _ = js.richardson(js.newtonian(gravity, gm), START, period, steps=steps, method="r2")
    assert_allclose(-solution.x[1], miss, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "dt"), [("r2", 0.04), ("rkn4", 0.2), ("r4_complex", 0.1)])
def test_it_gains_two_orders_and_estimates_the_finer_error_at_every_time(method, dt):
    system = js.newtonian(gravity, 1.0)
    (coarse, _), (fine, error) = (
        js.richardson(system, START, TIMES, dt=step, method=method) for step in (dt, dt / 2)
    )
    order = np.log2(circle_error(coarse.x)[-1] / circle_error(fine.x)[-1])
    assert_allclose(order, js.METHODS[method].order + 2, atol=0.2)
    finer_run = js.integrate(system, START, TIMES, dt=dt / 4, method=method)
    ratio = (np.linalg.norm(error.x, axis=1) / circle_error(finer_run.x))[[0, 1, 3]]
    # Not exactly 1, because this run cuts the last part of a step differently.
    assert_allclose(ratio, 1, atol=0.25)


def test_a_time_inside_the_first_step_is_extrapolated_too():
    solution, error = js.richardson(js.newtonian(gravity, 1.0), START, TIMES, dt=0.04, method="r2")
    assert circle_error(solution.x)[2] < 0.1 * np.linalg.norm(error.x[2])


@pytest.mark.slow
def test_saved_quantities_are_extrapolated_and_differentiable():
    def end(k):
        spring = js.newtonian(lambda t, x: -k * x)
        solution, _ = js.richardson(
            spring, js.State(1.0, 0.0), 1.0, dt=0.02, method="r2", save=lambda s: (s.x, s.x > 0)
        )
        return solution.saved

    (x, positive), slope = jax.jit(jax.value_and_grad(end, has_aux=True))(1.0)
    assert_allclose([x, slope], [np.cos(1.0), -np.sin(1.0) / 2], rtol=1e-8)
    assert positive.dtype == bool and positive


def test_a_row_that_a_run_did_not_reach_is_flagged():
    wall = js.newtonian(lambda t, x: 0 * jnp.sqrt(1 - t) * x)
    with pytest.warns(RuntimeWarning, match="non-finite"):
        solution, error = js.richardson(wall, js.State(1.0, 0.0), [0.5, 2.0], dt=0.1, method="r2")
    assert solution.ok.tolist() == [True, False] and solution.status == js.Status.NON_FINITE
    assert np.isnan(solution.x[1]) and np.isnan(error.x[1])
