import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.analysis.batch_detection import is_batch, rows_of


def gravity(t, x):
    return -x / jnp.linalg.norm(x) ** 3


KEPLER = js.newtonian(gravity)
TEN_PERIODS = 20 * np.pi


def at_pericentre(e):
    x, v = np.stack([1 - e, 0 * e], -1), np.stack([0 * e, np.sqrt((1 + e) / (1 - e))], -1)
    return js.State(x, v)


ORBIT = at_pericentre(np.float64(0.6))


def miss(method, dt, start=ORBIT, run=js.integrate):
    """After whole periods an orbit is back at its start."""
    end = run(KEPLER, start, TEN_PERIODS, dt=dt, method=method)
    return np.linalg.norm(end.x - start.x, axis=-1).max()


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_the_choice_meets_the_tolerance_and_reports_its_error(tol):
    best = js.tune(KEPLER, ORBIT, TEN_PERIODS, tol)
    error = miss(best.method, best.dt)
    assert error <= tol and abs(best.error - error) < 0.05 * tol and not best.batch
    assert best.force_calls == round(TEN_PERIODS / best.dt) * best.method.stages


@pytest.mark.slow
def test_a_batch_is_served_at_its_worst_and_no_method_is_much_cheaper():
    e = np.linspace(0.0, 0.4, 200)
    e[101] = 0.6  # Not among the first pilots.
    batch = at_pericentre(e)
    best = js.tune(KEPLER, batch, TEN_PERIODS, 1e-9, methods=["rkn8"])
    assert best.batch and miss(best.method, best.dt, batch, js.integrate_batch) <= 1e-9
    for name in ("rkn8", "kahan_li8"):
        steps = best.force_calls / 1.5 // js.METHODS[name].stages
        assert miss(name, TEN_PERIODS / steps) > 1e-9, name


@pytest.mark.filterwarnings("error")
def test_it_tunes_backwards_among_the_methods_given():
    best = js.tune(KEPLER, ORBIT.replace(t=2 * TEN_PERIODS), TEN_PERIODS, 1e-4, methods=["rkn4"])
    assert best.method.name == "rkn4" and 0.5e-4 < miss("rkn4", best.dt) <= 1e-4


@pytest.mark.slow
def test_a_force_that_depends_on_velocity_gets_a_method_that_is_valid_for_it():
    damped = js.linear_in_velocity(lambda t, x: -1.01 * x, lambda t, x: -0.2)
    start = js.State(1.0, -0.1)
    best = js.tune(damped, start, 10.0, 1e-10)
    end = js.integrate(damped, start, 10.0, dt=best.dt, method=best.method)
    assert abs(end.x - np.exp(-1.0) * np.cos(10.0)) <= 1e-10


@pytest.mark.parametrize("tol", [1e-14, 1e-30])
def test_a_tolerance_below_rounding_is_refused(tol):
    with pytest.raises(ValueError, match="out of reach: rounding alone"):
        js.tune(KEPLER, ORBIT, TEN_PERIODS, tol)


def test_chaos_is_refused_only_beyond_its_horizon():
    driven = js.newtonian(lambda t, x: -jnp.sin(x) - jnp.sin(x - t))
    start = js.State(3.0, 0.1)
    with pytest.raises(ValueError, match="out of reach: chaos"):
        js.tune(driven, start, 2000.0, 1e-3)
    assert js.tune(driven, start, 40.0, 1e-3, methods="rkn8").error <= 1e-3


@pytest.mark.parametrize("t_end", [TEN_PERIODS, 60.0])
def test_a_close_approach_is_not_taken_for_chaos(t_end):
    start = js.State([-1.99, 0.0], [0.0, -np.sqrt(0.01 / 1.99)])
    best = js.tune(KEPLER, start, t_end, 1e-6, methods="rkn8")
    end = js.integrate(KEPLER, start, t_end, dt=best.dt, method=best.method)
    assert np.linalg.norm(end.x - js.orbits.kepler(1.0, start.x, start.v, t_end)[0]) <= 1e-6


@pytest.mark.parametrize("limit", [{"max_steps": 10_000}, {"max_seconds": 0}])
def test_a_fall_into_the_centre_ends_at_a_limit(limit):
    with pytest.raises(ValueError, match=f"out of reach within {next(iter(limit))}"):
        js.tune(KEPLER, js.State([1.0, 0.0], [0.0, 0.0]), 2.0, 1e-6, **limit)


def state_of_shape(*shape):
    return js.State(*np.random.default_rng(0).uniform(1, 2, (2, *shape)))


@pytest.mark.parametrize(
    ("system", "shape", "expected"),
    [
        (KEPLER, (2,), False),
        (KEPLER, (2, 2), True),
        (js.nbody(np.ones(3)), (3, 3), False),
        (js.nbody(np.ones(3)), (3, 3, 3), True),
        (js.newtonian(lambda t, x: jnp.array([-x[0], -2 * x[1]])), (5, 2), True),
        (js.conservative(lambda t, x: x[0] ** 2 + x[1] ** 4), (5, 2), True),
    ],
)
def test_particles_are_told_from_orbits(system, shape, expected):
    assert is_batch(system, state_of_shape(*shape), 0.1) == expected


@pytest.mark.slow
def test_doubt_about_a_batch_is_an_error_that_a_keyword_settles():
    chain, state = js.newtonian(lambda t, x: jnp.mean(x, axis=0) - x), state_of_shape(4, 3)
    with pytest.raises(ValueError, match="batch=False or batch=True"):
        js.tune(chain, state, 1.0, 1e-6)
    assert not js.tune(chain, state, 1.0, 1e-6, batch=False, methods="rkn8").batch


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tol": 0.0}, "positive"),
        ({"tol": np.nan}, "positive"),
        ({"t_end": 0.0}, "other than the start"),
        ({"t_end": [1.0, 2.0]}, "one finite time"),
        ({"methods": []}, "empty"),
        ({"methods": ["rk4"]}, "unknown method"),
        ({"system": gravity}, "a system and a State"),
    ],
)
def test_bad_input_gets_an_error_that_names_it(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.tune(**{"system": KEPLER, "state": ORBIT, "t_end": 1.0, "tol": 1e-6, **changes})


def test_tune_under_jit_says_where_to_call_it():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda t: js.tune(KEPLER, ORBIT, t, 1e-6).dt)(1.0)


@pytest.mark.slow
def test_stars_in_a_galaxy_meet_the_tolerance_cheaply():
    G, km_s, potentials = js.orbits.G["kpc-myr"], 1.0227e-3, js.potentials
    galaxy = js.conservative(
        potentials.hernquist(G * 5e9, 1.0)
        + potentials.miyamoto_nagai(G * 6.8e10, 3.0, 0.28)
        + potentials.nfw(G * 5.4e11, 15.62)
    )
    rng = np.random.default_rng(0)
    x, z = rng.uniform(4, 15, 4096), rng.normal(0, 0.3, 4096)
    v = km_s * np.stack([rng.normal(*law, 4096) for law in [(0, 35), (215, 25), (0, 20)]], -1)
    fastest_through_the_disc = np.argsort(abs(z) / x**2)[-8:]
    stars = rows_of(js.State(np.stack([x, 0 * x, z], -1), v), fastest_through_the_disc)
    best = js.tune(galaxy, stars, 3000.0, 1e-6, methods=["rkn8", "rkn4"])

    def end(method, steps):
        return js.integrate_batch(galaxy, stars, 3000.0, steps=steps, method=method).x

    exact = end("rkn8", 12_000)
    assert np.linalg.norm(end(best.method, round(3000 / best.dt)) - exact, axis=1).max() <= 1e-6
    for name in ("rkn4", "rkn8"):
        cheaper = end(name, best.force_calls / 1.5 // js.METHODS[name].stages)
        assert np.linalg.norm(cheaper - exact, axis=1).max() > 1e-6, name


@pytest.mark.slow
def test_regularized_steps_that_outgrow_the_run_do_not_pass_for_accurate():
    system = js.regularized(js.conservative(lambda t, x: -1 / jnp.linalg.norm(x)))
    start = at_pericentre(np.float64(0.999))
    best = js.tune(system, start, 3 * np.pi, 1e-8, methods="sofroniou8")
    end = js.integrate(system, start, 3 * np.pi, dt=best.dt, method=best.method)
    assert np.linalg.norm(end.x - np.array([-1.999, 0.0])) <= 1e-8 and best.force_calls is None
