"""A GPU waits for the host at most once in 64 force calls, counted by running its code path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerator import with_waits
from jax import lax

import jaxsplit as js

FIXED, TOLERANCE = {"dt": 0.01, "method": "r2"}, {"method": "sofroniou8"}
END, SAVES = 64.0, np.linspace(0.32, 64.0, 200)
MASSES = np.array([1.0, 1e-3, 1e-4])
PLANETS = js.State([[0, 0], [1, 0], [0, 2.0]], [[0, 0], [0, 1.1], [-0.7, 0]])
slow, thorough = pytest.mark.slow, pytest.mark.thorough
by_both_rules = pytest.mark.parametrize(
    "options", [pytest.param(FIXED, id="fixed"), pytest.param(TOLERANCE, id="tol", marks=slow)]
)


def batch(scale, ts, options):
    system = js.newtonian(lambda t, x: -x / jnp.linalg.norm(x) ** 3)
    starts = js.State(scale * np.array([[1.0, 0], [0.9, 0]]), np.array([[0, 1.0], [0, 0.8]]))
    return js.integrate_batch(system, starts, ts, **options)


def planets(scale, ts, options):
    return js.integrate(js.planetary(scale * MASSES), PLANETS, ts, **options)


def cluster(scale, ts, options, count=300):
    x, v = np.random.default_rng(0).normal(size=(2, count, 3))
    system = js.nbody(np.full(count, 1 / count), softening=0.5)
    return js.integrate(system, js.State(scale * x, v / 3), ts, **options)


def waits_and_calls(problem, ts, options, gradient=False):
    """The waits, and the force calls of the steps that the run itself took."""

    def run(scale):
        solution = problem(scale, ts, options)
        return solution.x.sum(), solution.steps.max()

    (result, steps), waits = with_waits(jax.grad(run, has_aux=True) if gradient else run, 1.0)
    assert np.isfinite(result)
    return waits, steps * js.METHODS[options["method"]].stages


def test_each_question_of_a_while_loop_and_each_cond_is_a_wait_and_a_scan_is_none():
    def halved(x):
        return lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)

    def program(x):
        x = lax.fori_loop(0, 3, lambda _, x: 8 * jax.vmap(halved)(x), x)
        return lax.cond(x[0] > 0, halved, jnp.sin, x[0])

    result, waits = with_waits(program, np.array([8.0, 2.0]))
    assert (result, waits) == (1.0, 3 * 4 + 1 + 4)


@by_both_rules
@pytest.mark.parametrize(
    ("problem", "ts"),
    [(batch, END), (batch, SAVES), (planets, SAVES), pytest.param(cluster, 8.0, marks=slow)],
    ids=["batch", "saves", "planetary", "direct sum"],
)
@pytest.mark.unoptimized
def test_a_run_waits_at_most_once_in_64_force_calls(problem, ts, options):
    waits, calls = waits_and_calls(problem, ts, options)
    assert 0 < waits <= calls / 64


@slow
@by_both_rules
@pytest.mark.parametrize(
    ("problem", "ts"),
    [
        (batch, END),
        (batch, SAVES),
        *(pytest.param(planets, ts, marks=thorough) for ts in (END, SAVES)),
    ],
    ids=["batch", "saves", "planetary", "planetary saves"],
)
@pytest.mark.unoptimized
def test_so_does_a_gradient_which_calls_the_force_at_least_twice_as_often(problem, ts, options):
    waits, calls = waits_and_calls(problem, ts, options, gradient=True)
    calls += (np.size(ts) - 1) * js.METHODS[options["method"]].stages  # the side steps
    assert 0 < waits <= 2 * calls / 64


@slow
def test_the_tree_whose_lists_have_no_fixed_length_waits_once_for_every_50_bodies_of_a_call():
    x = js.sample.plummer(20_000).state.x
    system = js.nbody(np.ones(len(x)), tree_tol=1e-3)
    pulls, waits = with_waits(lambda x: js.accelerations(system, js.State(x, x)), x)
    assert np.isfinite(pulls).all()
    assert 0 < waits <= len(x) / 50
