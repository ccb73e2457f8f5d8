import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rebound

from jaxsplit import orbits

REBOUND_NAMES = ["a", "e", "inc", "Omega", "omega", "M"]
COUNT = 240  # one shape, so one compilation


def random_elements():
    rng = np.random.default_rng(0)
    e = np.concatenate([rng.uniform(0.01, 0.95, COUNT // 2), rng.uniform(1.05, 20, COUNT // 2)])
    a = np.sign(1 - e) * rng.uniform(0.5, 5, COUNT)
    angles = rng.uniform([0.01, 0, 0, -3], [3.1, 6.28, 6.28, 3], (COUNT, 4)).T
    return np.array([a, e, *angles])


def round_trip_error(x, v):
    x, v = (np.resize(u, (COUNT, 3)) for u in (x, v))
    back = orbits.from_elements(2.0, *orbits.to_elements(2.0, x, v))
    scales = (
        np.linalg.norm(x, axis=-1),
        np.linalg.norm(v, axis=-1) + np.linalg.norm(x, axis=-1) ** -0.5,
    )
    return np.max(np.linalg.norm(np.array(back) - [x, v], axis=-1) / scales)


@pytest.mark.slow
def test_elements_mean_what_they_do_in_rebound():
    elements = random_elements()
    sim = rebound.Simulation()
    sim.add(m=2.0)
    for row in elements.T:
        sim.add(**dict(zip(REBOUND_NAMES, row, strict=True)))
    x, v = np.array([[p.xyz, p.vxyz] for p in sim.particles[1:]]).swapaxes(0, 1)
    np.testing.assert_allclose(orbits.from_elements(2.0, *elements), [x, v], rtol=0, atol=1e-12)
    np.testing.assert_allclose(orbits.to_elements(2.0, x, v), elements, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("e", "tolerance"),
    [(0, 1e-14), (1e-15, 2e-14), (1e-9, 1e-14), (1e4, 1e-12), (1 - 1e-9, 1e-9), (1 + 1e-9, 1e-9)],
)
def test_the_state_survives_a_round_trip_where_elements_are_singular(e, tolerance):
    inc, mean = np.array(
        list(
            itertools.product(
                [0, 1e-15, 1e-9, 1, np.pi - 1e-9, np.pi],
                np.outer([-3, 3], np.logspace(-19, 0, 20)).flat,
            )
        )
    ).T
    a, e, node, peri = np.outer([1 / (1 - e), e, 1.0, 2.0], np.ones(COUNT))
    assert round_trip_error(*orbits.from_elements(2.0, a, e, inc, node, peri, mean)) < tolerance


def test_a_parabola_and_radial_orbits_survive_a_round_trip():
    assert round_trip_error([[1.0, 0, 0], [0, 1.0, 0]], [[0, 2.0, 0], [1.2, -1.6, 0]]) < 1e-14
    x = np.array([[1.0, 0, 0], [0, 0, 1.0], [1.0, 2.0, 2.0], [0.1, 0.2, 0.3]])
    # The spacing of numbers near e = 1 leaves an angular momentum of √eps.
    assert round_trip_error(x, x * np.array([[0], [0.5], [-3], [0.7]])) < 1e-7
    sideways = np.logspace(-20, -1, COUNT)
    assert round_trip_error([1.0, 0, 0], np.outer(sideways, [0, 1, 0]) + [2, 0, 0]) < 1e-4


def test_undefined_angles_are_zero_and_the_next_takes_their_place():
    given = [[1, 0, 0.5, 1, 0.5, 0.2], [1, 0.3, 0, 1, 0.5, 0.2], [1, 0.3, np.pi, 1, 1.5, 0.2]]
    read = [[1, 0, 0.5, 1, 0, 0.7], [1, 0.3, 0, 0, 1.5, 0.2], [1, 0.3, np.pi, 0, 0.5, 0.2]]
    state = orbits.from_elements(2.0, *np.resize(given, (COUNT, 6)).T)
    np.testing.assert_allclose(np.array(orbits.to_elements(2.0, *state)).T[:3], read, atol=1e-14)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_derivatives_are_right_on_circular_and_flat_orbits_too():
    def state(elements):
        return jnp.stack(orbits.from_elements(1.0, *elements))

    forward = jax.jit(lambda p: (state(p), jax.jacrev(state)(p)))
    backward = jax.jit(jax.jacrev(lambda s: jnp.stack(orbits.to_elements(1.0, *s))))
    for e, inc in [(0, 0), (0, np.pi), (0.3, 0), (0.3, 1), (0.99, 1), (3, 2)]:
        p = np.array([np.sign(1 - e), e, inc, 1, 2, 0.4])
        point, slopes = forward(p)
        # One-sided, of second order, as e may not be negative.
        differences = [
            (4 * forward(p + d)[0] - forward(p + 2 * d)[0] - 3 * point) / 2e-6
            for d in 1e-6 * np.eye(6)
        ]
        np.testing.assert_allclose(slopes, np.stack(differences, -1), rtol=1e-6, atol=1e-8)
        identity = np.tensordot(backward(point), slopes)
        rows = 6 if e and inc else 1
        assert np.isfinite(identity).all()
        np.testing.assert_allclose(identity[:rows], np.eye(6)[:rows], atol=1e-11)


def test_float32_in_si_units_and_in_a_plane():
    x, v = np.float32([1.5e11, 2e10]), np.float32([1e3, -3e4])
    elements = orbits.to_elements(1.327e20, x, v)
    x1, v1 = orbits.from_elements(1.327e20, *elements)
    assert x1.dtype == elements.a.dtype == np.float32
    np.testing.assert_allclose(
        [x1 / 1.5e11, v1 / 3e4], [[*x / 1.5e11, 0], [*v / 3e4, 0]], atol=2e-6
    )


@pytest.mark.parametrize("coordinates", ["jacobi", "heliocentric"])
def test_a_planetary_system_is_built_as_in_rebound(coordinates):
    masses, elements = [1.2, 0.01, 0.0, 0.03], random_elements()[:, :3]
    sim = rebound.Simulation()
    sim.G = 3.0
    sim.add(m=masses[0])
    for mass, row in zip(masses[1:], elements.T, strict=True):
        primary = sim.particles[0] if coordinates == "heliocentric" else None
        sim.add(m=mass, primary=primary, **dict(zip(REBOUND_NAMES, row, strict=True)))
    sim.move_to_com()
    state = orbits.from_planets(masses, *elements, G=3.0, coordinates=coordinates)
    np.testing.assert_allclose(state.x, [p.xyz for p in sim.particles], atol=1e-13)
    np.testing.assert_allclose(state.v, [p.vxyz for p in sim.particles], atol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"masses": [1, 0], "a": 1, "e": 1.5}, "a < 0 with e > 1"),
        ({"masses": [1, 0], "a": 1, "e": 1}, "parabola"),
        ({"masses": [1, 0], "a": 1, "e": -0.1}, "0 or more"),
        ({"masses": [1, 0], "a": [1, 2]}, "none for the star"),
        ({"masses": [0, 1], "a": 1}, "star comes first"),
        ({"masses": [1], "a": 1}, "at least one planet"),
        ({"masses": [1, 0], "a": 1, "coordinates": "polar"}, "'jacobi' or"),
    ],
)
def test_impossible_planets_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        orbits.from_planets(**arguments)


def test_an_unasked_cut_to_float32_is_warned_of():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        jax.eval_shape(lambda: orbits.from_planets([1.0, 1e-3], 1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "good", "bad"),
    [
        (lambda e: orbits.from_elements(1.0, 1.0, e, 0.1, 0.2, 0.3, 0.4)[0], 0.1, -0.1),
        (lambda gm: orbits.from_elements(gm, 1.0, 0.1, 0.1, 0.2, 0.3, 0.4)[0], 1.0, -1.0),
        (lambda m: orbits.from_planets([1.0, m], 1.0).x, 0.1, -0.1),
    ],
)
def test_what_is_refused_untraced_is_nan_when_traced(formula, good, bad):
    with pytest.raises(ValueError, match="must be"):
        formula(bad)
    traced = jax.jit(formula)
    assert np.isnan(traced(bad)).all() and np.isfinite(traced(good)).all()
