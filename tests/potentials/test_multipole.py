"""Multipole expansions of densities, of bodies and of the rows of a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_close
from native_code import is_native
from scipy.integrate import quad_vec, solve_ivp
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre

import jaxsplit as js
from jaxsplit import potentials
from jaxsplit.potentials.harmonics import harmonics, terms_of

Partial = jax.tree_util.Partial
DIRECTIONS = np.random.default_rng(0).normal(size=(9, 12, 3))
DIRECTIONS[:, :3] = np.eye(3)
DIRECTIONS /= np.linalg.norm(DIRECTIONS, axis=-1, keepdims=True)
PLACES = DIRECTIONS * np.geomspace(1e-4, 1e4, 9)[:, None, None]
TILT = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix()


@jax.jit
def pull(potential, x, t=0.0):
    return -jax.grad(lambda x: potential(t, x).sum())(x)


def misses(found, wanted):
    return np.linalg.norm(found - wanted, axis=-1) / np.linalg.norm(wanted, axis=-1)


def dehnen(slope, axes, turn, t, x):
    """Dehnen's (1993) profile on ellipsoids, with G M = 1."""
    m = jnp.linalg.norm(turn @ x / axes)
    return (3 - slope) / (4 * np.pi * axes.prod()) * m**-slope * (1 + m) ** (slope - 4)


def ellipsoids_pull(slope, axes, x):
    """Chandrasekhar's integral over homoeoids."""

    def integrand(log):
        squares = axes**2 + np.exp(log)
        m = np.sqrt((x * x / squares).sum(-1, keepdims=True))
        density = (3 - slope) / 2 * m**-slope * (1 + m) ** (slope - 4)
        return density * x / squares / np.sqrt(squares.prod()) * np.exp(log) * size

    r = np.linalg.norm(x, axis=-1, keepdims=True)
    size = r ** (slope - 1) * (1 + r) ** (3 - slope)
    return -quad_vec(integrand, -30, 90, epsrel=1e-9)[0] / size


def test_the_harmonics_add_up_to_legendres_polynomials():
    terms, (a, b) = terms_of(9, None), DIRECTIONS[0, 3:5]
    products = np.prod(jax.jit(jax.vmap(lambda n: harmonics(n, terms)))(np.stack([a, b])), 0)
    found = np.bincount(terms.degree.ravel(), products.ravel())
    np.testing.assert_allclose(found, eval_legendre(np.arange(10), a @ b), atol=1e-14)


@pytest.mark.parametrize(
    ("slope", "axes", "turn", "symmetry"),
    [
        (1.0, [1, 0.8, 0.65], np.eye(3), "triaxial"),
        pytest.param(0.0, [1, 1, 0.7], np.eye(3), "axisymmetric", marks=pytest.mark.slow),
        pytest.param(2.5, [1, 1, 1], np.eye(3), "spherical", marks=pytest.mark.slow),
        pytest.param(1.5, [1, 0.85, 0.7], TILT, None, marks=pytest.mark.slow),
    ],
)
def test_forces_are_an_ellipsoids_from_the_cusp_to_far_outside(slope, axes, turn, symmetry):
    axes = np.array(axes, float)
    found = potentials.multipole(Partial(dehnen, slope, axes, turn))
    assert found.symmetry.value == symmetry
    wanted = ellipsoids_pull(slope, axes, PLACES @ turn.T) @ turn
    assert misses(pull(found, PLACES), wanted).max() < 1e-3


@pytest.mark.slow
def test_a_sphere_is_exact_in_any_units_and_beyond_the_table():
    for gm, a in (1.0, 1.0), (1e38, 3e21), (1e-8, 1e-7):
        model = potentials.hernquist(gm, a)
        found, x = (
            potentials.multipole(model.density),
            a * PLACES * np.geomspace(1e-5, 1e5, 9)[:, None, None],
        )
        assert misses(pull(found, x), pull(model, x)).max() < 1e-5
        x = a * np.array([[0, 0, 0], [1.0, 2, 0], [np.inf, 0, 0]])
        np.testing.assert_allclose(jax.jit(found)(0.0, x), model(0.0, x), rtol=1e-8)
        assert not pull(found, x)[::2].any()


@pytest.mark.slow
def test_orbits_are_native_and_take_the_steps_of_the_formula():
    model = potentials.triaxial_nfw(1.0, 1.0, 0.9, 0.8)
    systems = [js.conservative(p) for p in (potentials.multipole(model.density), model)]
    stars = js.State(DIRECTIONS[0], 0.3 * DIRECTIONS[1, ::-1])
    ours, exact = (js.integrate_batch(system, stars, 30.0, tol=1e-10) for system in systems)
    assert ours.steps.sum() < 1.1 * exact.steps.sum()
    assert_close(ours.x, exact.x, 2e-3)
    energies = [
        jax.vmap(js.energy, (None, 0))(systems[0], js.State(s.x, s.v)) for s in (ours, stars)
    ]
    np.testing.assert_allclose(*energies, rtol=1e-9)
    assert is_native(lambda x: js.integrate(systems[0], js.State(x, x[::-1]), 1.0).x, stars.x[5])


@pytest.mark.slow
def test_the_error_from_bodies_falls_as_their_noise():
    x = DIRECTIONS * np.geomspace(0.5, 8, 9)[:, None, None]
    wanted, counts, errors = pull(potentials.hernquist(6.0, 1.0), x), [2_000, 200_000], []
    for n in counts:
        found = (potentials.multipole(js.sample.hernquist(n, s, mass=2, G=3)) for s in range(3))
        errors.append(np.sqrt(np.mean([misses(pull(p, x), wanted) ** 2 for p in found])))
    assert abs(np.log(errors[1] / errors[0]) / np.log(100) + 0.5) < 0.1
    assert errors[1] < 0.01


@pytest.mark.slow
def test_away_from_a_few_bodies_it_is_their_direct_sum():
    gm, bodies = (
        np.array([1.0, 2.0, 3.0, 0.0]),
        np.array([[0, 0, 0], [1, 0, 1], [0, -1, 0.5], [np.nan] * 3]),
    )
    found = potentials.multipole(js.State(bodies), masses=gm, G=1)
    x = 20 * DIRECTIONS
    apart = bodies[:3] - x[..., None, :]
    wanted = (gm[:3, None] * apart / np.linalg.norm(apart, axis=-1, keepdims=True) ** 3).sum(-2)
    assert misses(pull(found, x), wanted).max() < 1e-4


@pytest.mark.slow
def test_a_fit_finds_the_shape_of_a_density_from_an_orbit():
    star, times = js.State([1.0, 0, 0.3], [0, 0.3, 0.2]), np.linspace(1, 8, 8)

    def orbit(p):
        axes = jnp.array([1, 1, p["q"]]) * p["a"]
        halo = potentials.multipole(Partial(dehnen, 1.0, axes, np.eye(3)), symmetry="axisymmetric")
        return js.integrate(js.conservative(halo), star, times, tol=1e-9).x

    result = js.fit(orbit, {"q": 0.9, "a": 1.1}, jax.jit(orbit)({"q": 0.7, "a": 1.0}), 1e-3)
    assert_close(result.params, {"q": 0.7, "a": 1.0}, 1e-6)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_density_that_overflows_far_out_has_a_gradient():
    def depth(a):
        return potentials.multipole(lambda t, x: jnp.cosh(jnp.linalg.norm(x) / a) ** -2, 0)(
            0.0, [0, 0, 0]
        )

    # Φ(0) = −4π a² ln 2
    assert_close(
        jax.jit(jax.value_and_grad(depth))(1.5),
        [-9 * np.pi * np.log(2), -12 * np.pi * np.log(2)],
        1e-8,
    )


def swelling(t):
    return 1 + 0.3 * jnp.sin(t)


@pytest.mark.slow
def test_a_density_changes_between_its_times_and_is_nan_beyond_them():
    model = potentials.plummer(1.0, swelling)
    found = potentials.multipole(model.density, 0, times=np.linspace(4, 0, 21))
    star = js.State([1.0, 0, 0], [0, 0.4, 0.2])
    ours, exact = (js.integrate(js.conservative(p), star, 4.0, tol=1e-10) for p in (found, model))
    assert_close(ours.x, exact.x, 1e-5)  # as the forces of a Plummer sphere are, at any one time
    assert np.isnan(pull(found, PLACES, 4.5)).all()
    with pytest.raises(ValueError, match="spans t = 0 to 4"):
        found(4.5, star.x)


@pytest.mark.slow
def test_between_the_rows_of_a_run_it_is_the_potential_of_the_bodies_there():
    """The halo is squeezed along z, and drifts away."""
    halo, drift, times = js.sample.plummer(2_000), np.array([3.0, 0, 1]), np.linspace(0, 3, 13)
    free = js.newtonian(lambda t, x: 0 * x)
    start = js.State(halo.state.x, halo.state.x * [0.1, 0, -0.1] + drift)
    run = js.integrate(free, start, times, dt=1.0, method="r2", check=False)
    with pytest.warns(RuntimeWarning, match="give their densest place as centre="):
        potentials.multipole(run, 4, masses=halo.masses, G=1)
    found = potentials.multipole(run, 4, masses=halo.masses, G=1, centre=np.outer(times, drift))
    between = potentials.multipole(halo._replace(state=js.State(start.x * [1.11, 1, 0.89])), 4)
    x = 1.5 * DIRECTIONS[0]
    assert_close(pull(found, x + 1.1 * drift, 1.1), pull(between, x), 1e-4)

    def rates(t, y):
        return np.r_[y[3:], pull(found, np.tile(y[:3], (12, 1)), t)[0]]

    star = js.State(x[4], drift + [0, 0.3, 0.2])
    wanted = solve_ivp(rates, (0, 3), np.r_[star.x, star.v], "DOP853", rtol=1e-10, atol=1e-10)
    assert_close(
        js.integrate(js.conservative(found), star, 3.0, tol=1e-10).x, wanted.y[:3, -1], 1e-8
    )


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_density_that_the_expansion_cannot_follow_is_reported():
    with pytest.warns(RuntimeWarning, match="too flat or lumpy for lmax=8"):
        potentials.multipole(Partial(dehnen, 1.0, np.array([1, 1, 0.1]), np.eye(3)))
    with pytest.raises(ValueError, match="no finite mass"):
        potentials.multipole(lambda t, x: (x @ x) ** -1.6, 0)
    with pytest.warns(RuntimeWarning, match="softer edge"):
        potentials.multipole(lambda t, x: 1.0 * (x @ x < 1), 0)
    with pytest.raises(ValueError, match="NaN or infinite"):
        potentials.multipole(lambda t, x: jnp.sqrt(1 - x @ x), 0)


def test_mistakes_are_named():
    halo, bodies = potentials.nfw(1.0, 1.0), js.sample.plummer(10)
    for error, message, source, options in [
        (TypeError, r"give its \.density", halo, {}),
        (TypeError, "not ndarray", bodies.state.x, {}),
        (ValueError, "changes in time: give times=", lambda t, x: t * x[0], {}),
        (ValueError, "different times", halo.density, {"times": [0, 1, 1]}),
        (ValueError, "are for bodies", halo.density, {"G": 1}),
        (ValueError, "symmetry is 'round'", bodies, {"symmetry": "round"}),
        (ValueError, "lmax is 31", bodies, {"lmax": 31}),
        (ValueError, "give masses= and G=", bodies.state, {}),
        (ValueError, "one for each of 10", bodies, {"masses": [1, 2]}),
        (ValueError, "holds NaN", js.State(np.full((2, 3), np.nan)), {"masses": 1, "G": 1}),
    ]:
        with pytest.raises(error, match=message):
            potentials.multipole(source, **options)


def test_every_potential_tells_its_density_and_its_circular_speed():
    R, place = np.array([[0.0, 0.5], [2.0, 30.0]]), np.array([3.0, 1, -2])
    model = potentials.moving(potentials.plummer(lambda t: 2 * t, 3.0), place)
    soft = np.hypot(R, 3)
    np.testing.assert_allclose(model.circular_speed(R, 2.0), 2 * R * soft**-1.5, atol=1e-14)
    found = model.density(2.0, place + R[..., None] * DIRECTIONS[0, 5])
    np.testing.assert_allclose(found, 27 / np.pi * soft**-5, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_in_float32_the_scale_of_a_density_is_found_too():
    R = np.float32([1e-3, 1, 1e3])
    with jax.enable_x64(False):
        found = potentials.multipole(potentials.hernquist(1.0, 1.0).density, 0).circular_speed(R)
    np.testing.assert_allclose(found, R**0.5 / (1 + R), rtol=1e-4)
