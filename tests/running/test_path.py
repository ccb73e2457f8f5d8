import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js

KEPLER = js.newtonian(lambda t, x: -x / jnp.linalg.norm(x) ** 3)


def spring(k=1.0):
    return js.newtonian(lambda t, x, k: -k * x, k)


def ellipse(e, anomaly):
    """The time, x and v at these eccentric anomalies, for a = GM = 1."""
    cos, sin, b = np.cos(anomaly), np.sin(anomaly), np.sqrt(1 - e * e)
    v = np.stack([-sin, b * cos], -1) / np.asarray(1 - e * cos)[..., None]
    return js.State(np.stack([cos - e, b * sin], -1), v, anomaly - e * sin)


@pytest.mark.slow
@pytest.mark.parametrize("e, turns", [(0.5, 20), (0.99, -2)])
def test_a_path_is_as_accurate_as_the_steps_at_every_time(e, turns):
    exact = ellipse(e, np.linspace(0, 2 * np.pi * turns, 1001))
    orbit = js.path(KEPLER, ellipse(e, 0.0), exact.t[-1])
    found, stepped = orbit(exact.t), js.integrate(KEPLER, ellipse(e, 0.0), exact.t)
    assert orbit.status == js.Status.DONE
    np.testing.assert_allclose(found.x, stepped.x, atol=1e-12, rtol=0)
    np.testing.assert_allclose(found.v, stepped.v, atol=1e-11, rtol=0)
    np.testing.assert_allclose(found.x, exact.x, atol=1e-7, rtol=0)
    rate = jax.vmap(jax.jacfwd(lambda t: orbit(t).x))(exact.t)
    np.testing.assert_allclose(rate, stepped.v, atol=1e-8, rtol=0)


def test_a_time_outside_the_span_is_refused_or_gives_nan():
    swing = js.path(spring(), js.State(1.0, 0.0), 10.0)
    with pytest.raises(ValueError, match="spans t = 0 to 10"):
        swing(10.1)
    assert np.isnan(jax.jit(lambda path, t: path(t).x)(swing, jnp.array([-5.0, 15.0]))).all()
    assert js.path(spring(), js.State(1.0, 0.0), 0.0)(0.0).x == 1


@pytest.mark.slow
@pytest.mark.parametrize("x0", [1.0, 0.0], ids=["swinging", "at rest"])
@pytest.mark.unoptimized
def test_derivatives_reach_the_start_and_the_parameters(x0):
    def position(x0, k, t):
        return js.path(spring(k), js.State(x0, 0.0), 30.0)(t).x

    found = jax.grad(position, argnums=(0, 1, 2))(x0, 4.0, 17.0)
    wanted = np.cos(34), -x0 * 17 / 4 * np.sin(34), -2 * x0 * np.sin(34)
    np.testing.assert_allclose(found, wanted, atol=1e-8)


@pytest.mark.slow
def test_under_jit_a_path_that_runs_out_of_pieces_says_so():
    make = jax.jit(lambda t_end: js.path(spring(), js.State(1.0, 0.0), t_end, pieces=16))
    short, long = make(10.0), make(500.0)
    assert short.status == js.Status.DONE and long.status == js.Status.TOO_MANY_PIECES
    np.testing.assert_allclose(long(long.t_end).x, np.cos(long.t_end), atol=1e-10)
    assert np.isnan(jax.jit(lambda t: long(t).x)(400.0))


@pytest.mark.slow
@pytest.mark.unoptimized
def test_paths_can_be_batched_and_differentiated_forward_under_jit():
    def position(k):
        return js.path(spring(k), js.State(1.0, 0.0), 10.0, pieces=32)(7.0).x

    k = np.array([1.0, 4.0])
    found = jax.jit(jax.vmap(jax.jacfwd(position)))(k)
    np.testing.assert_allclose(found, -3.5 / k**0.5 * np.sin(7 * k**0.5), atol=1e-9)


@pytest.mark.slow
def test_a_path_follows_fixed_steps_that_are_longer_than_an_orbit():
    masses, ts = [1.0, 1e-3], np.linspace(0, 40, 301)
    system, start = js.planetary(masses), js.orbits.from_planets(masses, a=1.0, e=0.6)
    found, wanted = (
        js.path(system, start, 40.0, dt=9.0)(ts),
        js.integrate(system, start, ts, dt=9.0),
    )
    np.testing.assert_allclose(found.x, wanted.x, atol=1e-11, rtol=0)


@pytest.mark.slow
def test_a_path_passes_a_jump_in_the_force_in_float32_too():
    push = js.newtonian(lambda t, x: jnp.where(t < 1, 1.0, -1.0) + 0 * x)
    ts = np.linspace(0, 3, 61)
    wanted = np.where(ts < 1, ts**2 / 2, 1 - (ts - 2) ** 2 / 2)
    for zero, accuracy in ((np.float64(0), 1e-10), (np.float32(0), 1e-4)):
        found = js.path(push, js.State(zero, zero), 3.0)(ts).x
        assert found.dtype == zero.dtype
        np.testing.assert_allclose(found, wanted, atol=accuracy)


def test_a_path_ends_where_its_orbit_does():
    with pytest.warns(RuntimeWarning, match="singularity"):
        fall = js.path(KEPLER, js.State([1.0, 0.0], [0.0, 0.0]), 5.0)
    assert fall.status == js.Status.STEP_TOO_SMALL
    np.testing.assert_allclose(fall.t_end, np.pi / 8**0.5, rtol=1e-9)
    np.testing.assert_allclose(fall((np.pi / 2 + 1) / 8**0.5).x[0], 0.5, rtol=1e-10)
