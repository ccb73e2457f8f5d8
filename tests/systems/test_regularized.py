import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convergence import dop853, flat, quick_jit

import jaxsplit as js
from examples import close_approaches
from examples.close_approaches import sun

KEPLER = js.regularized(js.conservative(sun))
HEAD_ON = js.State([[-1.0, 0], [1, 0]], np.zeros((2, 2)))
FALL = np.pi / np.sqrt(2)  # The time in which two unit masses, 2 apart, meet.


def pericentre(e, q, t=0.0):
    return js.State([q, 0.0], [0.0, np.sqrt((1 + e) / q)], t)


def thousand(*ts):
    """The times repeated up to 1,000 rows, so that these runs all share one compiled program."""
    return np.resize(np.array(ts, float), 1000)


def test_a_comet_keeps_its_energy_for_a_thousand_periods():
    assert close_approaches.comet_energy_error(np.arange(1, 1001) - 0.499) < 1e-10


@pytest.mark.slow
def test_pleiades_takes_a_fifth_of_the_force_calls_of_a_fixed_step(data_file):
    data = json.loads(data_file("pleiades.json").read_text())
    reference = np.ravel([data["reference_positions"], data["reference_velocities"]])
    calls, error = close_approaches.regularized_run(0.05, reference)
    fixed_calls, fixed_error = close_approaches.fixed_run(4000, reference)
    assert error < 1e-9 < fixed_error
    assert 5 * calls < fixed_calls


@pytest.mark.parametrize("e", [0.0, 0.9, 1.0, 1.5, 100.0])
def test_rows_come_at_the_times_asked_for_on_any_conic(e):
    start, ts = pericentre(e, 0.1, t=2.5), thousand(3, -2, 1, 1, 2.5, -70, 90, 2.5)
    orbit = js.integrate(KEPLER, start, ts, dt=0.02 / start.v[1])
    x, v = jax.jit(js.orbits.kepler)(1.0, start.x, start.v, ts - 2.5)
    np.testing.assert_allclose(orbit.x, x, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(orbit.v, v, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_a_resumed_run_gives_the_same_bits():
    start = pericentre(0.9, 0.1)
    halfway = js.integrate(KEPLER, start, thousand(3), dt=0.01).final
    whole, resumed = (js.integrate(KEPLER, s, thousand(7), dt=0.01) for s in (start, halfway))
    np.testing.assert_array_equal(flat(resumed), flat(whole))


def pulsing(t, x):
    return -3 * (1 + 0.1 * jnp.sin(t)) / jnp.linalg.norm(x)


@pytest.mark.slow
@pytest.mark.parametrize("monitor", [None, lambda x: jnp.linalg.norm(x) ** -1.5])
def test_r4_keeps_its_order_with_a_mass_and_a_potential_that_changes(monitor):
    system = js.regularized(js.conservative(pulsing, mass=3.0), monitor=monitor)
    start = pericentre(0.9, 0.1, t=0.5)
    exact = dop853(lambda t, x, v: -(1 + 0.1 * np.sin(t)) * x / np.hypot(*x) ** 3, start, 5.0)
    coarse, fine = (
        np.linalg.norm(flat(js.integrate(system, start, 5.0, dt=dt, method="r4")) - exact)
        for dt in (1e-3, 5e-4)
    )
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.2)


@pytest.mark.slow
def test_an_extra_force_acts_on_a_test_particle():
    start = js.State([[0.0, 0], [1, 0]], [[0.0, 0], [0, 0.4]])
    system = js.regularized(js.nbody([1.0, 0.0], extra=lambda t, x, v: -0.02 * t * v))
    exact = dop853(
        lambda t, x, v: np.array([0 * x[0], -x[1] / np.hypot(*x[1]) ** 3]) - 0.02 * t * v, start, 4
    )
    np.testing.assert_allclose(flat(js.integrate(system, start, 4.0, dt=0.05)), exact, atol=1e-10)


@pytest.mark.slow
def test_gradients_by_gm_start_and_time_are_those_of_the_kepler_orbit():
    v = np.array([0, 4.3])

    def stepped(gm, x, t):
        system = js.regularized(js.conservative(lambda t, x: gm * sun(t, x)))
        return js.integrate(system, js.State(x, v), t, dt=0.01, adjoint="reversible").x[1]

    def exact(gm, x, t):
        return js.orbits.kepler(gm, x, v, t)[0][1]

    got, expected = (
        np.hstack(quick_jit(jax.grad(f, (0, 1, 2)))(1.0, np.array([0.1, 0]), 4.0))
        for f in (stepped, exact)
    )
    np.testing.assert_allclose(got, expected, rtol=1e-9)


def test_two_bodies_that_fall_head_on_rebound():
    system = js.regularized(js.nbody([1.0, 1.0]))
    end = quick_jit(lambda: js.integrate(system, HEAD_ON, 2 * FALL, dt=0.1))()
    np.testing.assert_allclose(flat(end), flat(HEAD_ON), atol=1e-11)


@pytest.mark.slow
def test_a_head_on_fall_is_reported_up_to_min_distance_and_no_further():
    system = js.regularized(js.nbody([1.0, 1.0], min_distance=0.5))
    contact = FALL * (2 / 3 + np.sqrt(3) / (2 * np.pi))  # From the cycloid, at a quarter of 2.
    ts = [contact - 1e-3, contact + 1e-3, 9.0]
    orbit = quick_jit(lambda: js.integrate(system, HEAD_ON, ts, dt=0.2))()
    assert orbit.status == js.Status.COLLISION
    assert orbit.ok.tolist() == [True, False, False]


def test_a_head_on_fall_among_more_bodies_ends_at_the_singularity():
    x = np.array([[-1.0, 0], [1, 0], [0, 1e4]])
    system = js.regularized(js.nbody([1.0] * 3))
    end = quick_jit(lambda: js.integrate(system, js.State(x, 0 * x), 9.0, dt=0.1))()
    assert end.status == js.Status.NON_FINITE
    assert end.final.t == pytest.approx(FALL, abs=1e-9)


def test_a_potential_that_is_not_a_well_asks_for_a_monitor():
    system = js.regularized(js.conservative(lambda t, x: x**2 / 2))
    with pytest.raises(ValueError, match="give monitor="):
        js.integrate(system, js.State(1.0, 0.0), 1.0, dt=0.1)


def test_what_cannot_be_regularized_is_refused():
    with pytest.raises(TypeError, match="give the force as a potential"):
        js.regularized(js.newtonian(lambda t, x: -x))
    with pytest.raises(ValueError, match="steps cannot be used"):
        js.integrate(KEPLER, pericentre(0, 1), 1.0, steps=10)
    with pytest.raises(ValueError, match="not valid for regularized"):
        js.integrate(KEPLER, pericentre(0, 1), 1.0, dt=0.1, method="rkn8")
