"""Going on from `.final`: to the same bits where that applies, and afresh where it does not."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js

RELEASED = Path(__file__).parents[1] / "io/stored/release-0.1.0.pickle"
MASSES = np.array([1.0, 1e-3, 3e-4])
KEPLER = js.conservative(js.potentials.point_mass(1.0))
PICKLED = {
    "conservative": (KEPLER, {}),
    "compensated": (KEPLER, {"compensated": True}),
    "regularized": (js.regularized(KEPLER), {}),
    "planetary": (js.planetary(MASSES), {}),
}


@pytest.mark.parametrize("name", PICKLED)
def test_a_solution_that_the_first_release_pickled_loads_and_goes_on(name):
    stored, (system, options) = pickle.loads(RELEASED.read_bytes()), PICKLED[name]
    solution, continued = stored[name]["solution"], stored[name]["continued"]
    assert solution.status == js.Status.DONE and solution.steps is None
    assert solution.state(-1).t == 1.05 and stored["state"].v.tolist() == [0, 1.1]
    later = js.integrate(system, solution.final, 3.0, dt=0.1, **options)
    np.testing.assert_allclose(later.x, getattr(continued, "x", continued), atol=1e-14, rtol=0)


@pytest.mark.parametrize("method", [None, "rkn8"])
def test_a_run_with_a_tolerance_that_release_0_2_pickled_loads_and_goes_on(method):
    solution = pickle.loads(RELEASED.with_name("release-0.2.0.pickle").read_bytes())
    assert solution.status == js.Status.DONE and solution.steps > 0
    np.testing.assert_allclose(solution.x, np.cos(5), atol=1e-12)
    later = js.integrate(js.newtonian(lambda t, x: -x), solution.final, 9.0, method=method)
    np.testing.assert_allclose(later.x, np.cos(9), atol=1e-11, rtol=0)


@pytest.mark.slow
def test_a_star_that_loses_mass_between_two_regularized_runs_is_followed():
    start = js.orbits.from_planets(MASSES[:2], a=1.0, e=0.3)
    s = js.integrate(js.regularized(js.nbody(MASSES[:2])), start, 5.0, dt=0.02).final
    run = js.integrate(js.regularized(js.nbody([0.99, 1e-3])), s, 30.0, dt=0.02)
    exact = js.orbits.kepler(0.991, s.x[1] - s.x[0], s.v[1] - s.v[0], 30.0 - s.t)[0]
    np.testing.assert_allclose(run.x[1] - run.x[0], exact, atol=1e-11)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_what_final_carries_cuts_no_derivative_by_a_mass():
    start = js.orbits.from_planets(MASSES, a=[1.0, 1.8], e=0.05)
    start = js.integrate(js.planetary(MASSES), start, 5.0, dt=0.1).final

    def outer_x(mass, build=js.planetary):
        return js.integrate(build(jnp.asarray(MASSES).at[1].set(mass)), start, 30.0, dt=0.1).x[2, 0]

    wanted = (outer_x(1e-3 + 1e-7, js.nbody) - outer_x(1e-3 - 1e-7, js.nbody)) / 2e-7
    assert jax.jit(jax.grad(outer_x))(1e-3) == pytest.approx(float(wanted), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"dt": 0.1}, {}], ids=["fixed", "tolerance"])
@pytest.mark.parametrize("source", ["final", "row"])
def test_going_on_after_a_terminal_event_finds_the_next(source, options):
    spring, state, times = js.newtonian(lambda t, x: -x), js.State(1.0, 0.0), []
    for _ in range(4):
        hit = js.crossings(
            spring, state, 30.0, lambda s: s.x, max_count=1, terminal=True, **options
        )
        times.append(hit.t[0] / np.pi)
        state = hit.final if source == "final" else hit.state(0)
    np.testing.assert_allclose(times, [0.5, 1.5, 2.5, 3.5], atol=1e-11)


@pytest.mark.slow
def test_a_run_may_change_between_fixed_steps_and_a_tolerance():
    state = js.State([1.0, 0.0], [0.0, 1.0])
    for t, options in (1.05, {"dt": 0.1}), (2.5, {}), (4.0, {"tol": 1e-13}), (6.0, {"dt": 0.07}):
        run = js.integrate(KEPLER, state, t, **options)
        np.testing.assert_allclose(run.x, [np.cos(t), np.sin(t)], atol=1e-11)
        state = run.final
