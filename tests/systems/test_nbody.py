import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_close

import jaxsplit as js
from benchmarks import memory

KM_IN_AU = 149597870.6996262


def direct_sum(masses, x, softening):
    """Accelerations from all N² pairs at once."""
    toward = x[None] - x[:, None]
    squares = jnp.sum(toward**2, -1) + softening**2 + jnp.eye(len(x))
    return jnp.sum((masses / squares**1.5)[..., None] * toward, axis=1)


def kick(masses, x, softening=0.0):
    """From rest, a leapfrog step of length 1 changes v by the acceleration."""
    step = js.propagator(js.nbody(masses, softening=softening), "r2")
    return step(js.State(x, jnp.zeros_like(x)), 1.0).v


@pytest.mark.parametrize(("count", "d", "softening"), [(3, 1, 0.0), (37, 4, 0.1), (1031, 3, 0.0)])
def test_accelerations_are_the_direct_sum_with_test_particles_anywhere(count, d, softening):
    random = np.random.default_rng(count)
    masses, x = random.uniform(0.5, 1, count), random.normal(size=(count, d))
    masses[1::3] = 0
    assert_close(kick(masses, x, softening), jax.jit(direct_sum)(masses, x, softening), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 45])
def test_first_and_second_derivatives_are_right_despite_the_self_pair(count):
    random = np.random.default_rng(0)
    point = random.uniform(0.5, 1, count), random.normal(size=(count, 2))

    def slopes(accelerations):
        gradient = jax.grad(lambda p: jnp.sum(jnp.sin(accelerations(*p, 0.0) / 100)))
        return jax.jit(lambda p: jax.jvp(gradient, (p,), (jax.tree.map(jnp.cos, p),)))(point)

    assert_close(slopes(kick), slopes(direct_sum), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "dtype", "scales", "rtol"),
    [
        (3, "float64", [1e-40, 1.5e11, 1e40], 1e-12),
        (20, "float64", [1e-40, 1.5e11, 1e40], 1e-12),
        (3, "float32", [1e4], 1e-4),
        (20, "float32", [1e4], 1e-4),
    ],
)
def test_gravity_and_its_derivatives_do_not_depend_on_the_unit_of_length(
    count, dtype, scales, rtol
):
    random = np.random.default_rng(0)
    masses, x = random.uniform(0.5, 1, count), random.normal(size=(count, 3))

    def with_slopes(accelerations, x):
        value, pull = jax.vjp(accelerations, x)
        return value, pull(jnp.cos(x)), jax.jvp(accelerations, (x,), (jnp.sin(x),))[1]

    wanted = jax.jit(lambda x: with_slopes(lambda x: direct_sum(masses, x, 0.0), x))(x)
    found = jax.jit(lambda x, s: with_slopes(lambda x: kick(masses, s * x) * s**2, x))
    for scale in np.array(scales, dtype):
        assert_close(found(x.astype(dtype), scale), wanted, rtol)


def test_distances_past_the_limit_give_no_finite_pull():
    x = np.random.default_rng(0).normal(size=(20, 3))
    pulls = jax.jit(lambda x: kick(np.ones(20), x))
    assert not np.isfinite([pulls(1e60 * x), pulls(1e-60 * x)]).any()


def test_planets_of_2010_miss_the_ephemeris_by_the_newtonian_amounts(data_file):
    path = data_file("solar_system/planets_2010.csv")
    observed = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(2, 3, 4))
    bodies = js.orbits.solar_system()
    end = js.integrate(js.nbody(bodies.masses, G=bodies.G), bodies.state, 3653.0, dt=1.0)
    by_ias15 = [5.8, 1825.8, 901.8, 591.9, 339.8, 74.4, 15.0, 2.5, 3.1]
    np.testing.assert_allclose(
        np.linalg.norm(end.x - observed, axis=1) * KM_IN_AU, by_ias15, atol=1
    )


@pytest.mark.slow
def test_figure_eight_closes_and_keeps_its_invariants(data_file):
    eight = json.loads(data_file("figure_eight.json").read_text())
    system, start = js.nbody(eight["masses"]), js.State(eight["positions"], eight["velocities"])
    run = js.integrate(system, start, np.array([0.3, 1]) * eight["period"], dt=0.05)
    np.testing.assert_allclose(run.x[-1], start.x, atol=5e-8)
    np.testing.assert_allclose(js.energy(system, run), eight["check"]["energy"], rtol=1e-12)
    np.testing.assert_allclose(js.momentum(system, run), 0, atol=1e-14)
    np.testing.assert_allclose(js.angular_momentum(system, run), 0, atol=1e-14)


def test_test_particles_may_coincide_even_when_masses_are_traced():
    x = np.array([[0.0, 0], [2, 0], [2, 0]])
    np.testing.assert_allclose(jax.jit(kick)(np.array([4.0, 0, 0]), x)[:, 0], [0, -1, -1])


def test_test_particles_cost_only_their_pairs_with_massive_bodies():
    masses = np.r_[np.ones(2), np.zeros(9998)]
    shape = jax.ShapeDtypeStruct((10_000, 3), "float64")
    text = jax.export.export(jax.jit(lambda x: kick(masses, x)), platforms=["cuda"])(shape)
    roots = re.findall(r"sqrt .*tensor<(\S+)xf64>", text.mlir_module())
    assert roots == ["10000"] * 2


@pytest.mark.slow
def test_memory_of_a_run_and_of_its_gradient_grows_as_n():
    # One table of all pairs would hold 16,384 numbers for each body.
    assert memory.cluster_in_bytes(16_384) < 16_384 * 1000 * 8


def flyby(miss, speed, dt, distance=0.01, ts=(0.3, 0.45, 3.0)):
    start = js.State([[0, 0], [-speed / 2, miss]], [[0, 0], [speed, 0]])
    return js.integrate(js.nbody([1.0, 1.0], min_distance=distance), start, ts, dt=dt)


@pytest.mark.slow
def test_min_distance_is_seen_between_steps():
    hit, miss = flyby(0.009, 1000.0, 0.4), flyby(0.011, 1000.0, 0.4)
    assert hit.status is js.Status.COLLISION and hit.ok.tolist() == [True, True, False]
    assert np.isnan(hit.x[2]).all() and hit.final.t == 0.4
    assert miss.status is js.Status.DONE
    assert flyby(0.009, -1000.0, 0.4, ts=(0.3, 0.45, -3.0)).status is js.Status.DONE


@pytest.mark.parametrize("dt", [0.7, 0.11, 0.013])
def test_head_on_fall_ends_as_a_collision_at_any_step(dt):
    run = flyby(1.0, 0.0, dt, distance=1e-6)
    assert run.status is js.Status.COLLISION and run.final.t == pytest.approx(np.pi / 4, abs=dt)


def test_a_body_that_heads_for_another_but_turns_back_far_away_is_no_collision():
    tethered = js.nbody([1e-9, 0.0], min_distance=0.1, extra=lambda t, x, v: jnp.round(x, -1) - x)
    run = js.integrate(tethered, js.State([[0, 0], [11, 0]], np.zeros((2, 2))), 7.0, dt=0.1)
    assert run.status is js.Status.DONE
    assert run.x[1, 0] == pytest.approx(10 + np.cos(7))


def test_pericentre_just_outside_min_distance_is_no_collision():
    x, v = js.orbits.from_elements(2.0, 1.0, 0.9, 0.0, 0.0, 0.0, np.pi)
    start = js.State(np.array([[0, 0], x[:2]]), np.array([[0, 0], v[:2]]))
    for distance, status in [(0.099, js.Status.DONE), (0.101, js.Status.COLLISION)]:
        system = js.nbody([1.0, 1.0], min_distance=distance)
        assert js.integrate(system, start, (1.0, 2.0, 9.0), dt=0.02).status is status
