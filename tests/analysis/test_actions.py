"""Actions, frequencies and angles, beside closed forms, integrated orbits and galpy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_close
from native_code import is_native
from scipy.integrate import quad
from scipy.optimize import brentq

import jaxsplit as js
from jaxsplit.backends.lowering import native_allowed

COUNT = 256  # of every batch, so that each potential compiles once


def _isochrone(gm, b, t, x):
    return -gm / (b + jnp.sqrt(b * b + x @ x))


def _kuzmin_kutuzov(a, c, t, x):
    """A Stäckel potential with the focal distance √(a² − c²) (Dejonghe & de Zeeuw 1988)."""
    R2, z2 = x[0] ** 2 + x[1] ** 2, x[2] ** 2
    root = (a * a * c * c + c * c * R2 + a * a * z2) ** 0.5
    return -((R2 + z2 + a * a + c * c + 2 * root) ** -0.5)


ISOCHRONE = jax.tree_util.Partial(_isochrone, 1.0, 1.0)
STAECKEL = jax.tree_util.Partial(_kuzmin_kutuzov, 1.0, 0.2)
GALAXY = js.potentials.milky_way("MWPotential2014")


def bound_stars(potential, special=()):
    """Some chosen stars, and then others from the core to far out, at any speed short of escape."""
    random = np.random.default_rng(0)
    x, v = random.normal(size=(2, COUNT, 3))
    x *= np.geomspace(0.03, 30, COUNT)[:, None]
    escape = np.sqrt(-2 * jax.vmap(potential, (None, 0))(0.0, x))
    v *= (escape * random.uniform(0.02, 0.98, COUNT) / np.linalg.norm(v, axis=1))[:, None]
    for i, (place, velocity) in enumerate(special):
        x[i], v[i] = place, velocity
    return js.State(x, v)


def isochrone_closed_form(gm, b, x, v):
    """J and the frequencies (Binney & Tremaine 2008, §3.5.2)."""
    spin = jnp.cross(x, v)
    L, binding = jnp.sqrt(spin @ spin), -v @ v - 2 * _isochrone(gm, b, 0, x)
    root, radial = jnp.sqrt(L * L + 4 * gm * b), binding**1.5 / gm
    J = jnp.stack([gm / jnp.sqrt(binding) - (L + root) / 2, spin[2], L - abs(spin[2])])
    turning = radial * (1 + L / root) / 2
    return J, jnp.stack([radial, jnp.where(spin[2] < 0, -turning, turning), turning])


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


CIRCLING = (4 / (5**0.5 * (1 + 5**0.5) ** 2)) ** 0.5  # the circular speed at r = 2
SPECIAL = [
    ([2, 0, 0], [0, CIRCLING, 0]),
    ([2, 0, 0], [0, 0, CIRCLING]),
    ([0, 2, 0], [0.6 * CIRCLING, 0, 0.8 * CIRCLING]),
    *(([2, 0, 0], [e, CIRCLING, e]) for e in np.geomspace(1e-9, 1e-2, 22)),
    ([2, 0, 0], [0, 0, 0]),
    ([2, 0, 0], [0.3, 0, 0]),
    ([1, 1, -1], [0.2, 0.2, -0.2]),
    ([0, 0, 2], [0, 0, 0.3]),
    ([0, 0, -2], [0.2, 0.1, 0.3]),
    ([1, 0, 1], [0.1, 0, -0.4]),
    ([1, 1, 0], [0.5, -0.1, 0]),
    *(([2, 0, 1], [0.2, e, 0.1 + e]) for e in np.geomspace(1e-9, 1e-2, 8)),
]


def test_the_isochrone_is_exact_for_circular_radial_polar_and_planar_orbits_too():
    stars = bound_stars(ISOCHRONE, SPECIAL)
    found = js.orbits.actions(ISOCHRONE, stars)
    J, frequencies = jax.jit(jax.vmap(isochrone_closed_form, (None, None, 0, 0)))(
        1.0, 1.0, stars.x, stars.v
    )
    size = abs(J).sum(1, keepdims=True)
    np.testing.assert_allclose(found.J / size, J / size, rtol=1e-6, atol=1e-8, equal_nan=False)
    np.testing.assert_allclose(found.frequencies, frequencies, rtol=1e-6)
    assert found.J[0, 0] == found.J[0, 2] == 0


def test_an_unbound_or_missing_star_is_nan_alone():
    stars = bound_stars(ISOCHRONE, [([1, 0, 0], [0, 0.92, 0]), ([np.nan, 0, 1], [0, 0.1, 0])])
    found, usual = (
        np.array(js.orbits.actions(ISOCHRONE, s)) for s in (stars, bound_stars(ISOCHRONE))
    )
    assert np.isnan(found[:, :2]).all()
    np.testing.assert_array_equal(found[:, 2:], usual[:, 2:])


@pytest.mark.slow
@pytest.mark.parametrize("potential", [ISOCHRONE, STAECKEL], ids=["isochrone", "staeckel"])
def test_where_motion_separates_actions_stay_and_angles_grow_at_their_frequencies(potential):
    special = [([1, 0, 0], [0, 0.4, 0.2]), ([1, 0, 0.3], [0.1, 0, 0.5]), ([0, 0, 2], [0.2, 0, 0.1])]
    stars = bound_stars(potential, special)
    first = js.orbits.actions(potential, stars)
    times = 4 / first.frequencies[:, 0]
    later = js.integrate_batch(js.conservative(potential), stars, times, in_axes=(None, 0, 0))
    second = js.orbits.actions(potential, later)
    size = abs(first.J).sum(1, keepdims=True)
    np.testing.assert_allclose(
        second.J / size, first.J / size, rtol=1e-6, atol=1e-8, equal_nan=False
    )
    np.testing.assert_allclose(second.frequencies, first.frequencies, rtol=1e-6)
    lag = wrapped(second.angles - first.angles - first.frequencies * times[:, None])
    np.testing.assert_allclose(lag, 0, atol=2e-6)


@pytest.mark.slow
def test_staeckel_actions_are_those_of_the_separated_integrals():
    stars, a2, c2 = bound_stars(STAECKEL), 1.0, 0.04
    found = js.orbits.actions(STAECKEL, stars).J
    for i in range(100, COUNT, 30):
        (x, y, z), v = stars.x[i], stars.v[i]
        L = np.cross(stars.x[i], v)
        E, across = v @ v / 2 + float(STAECKEL(0.0, stars.x[i])), x * x + y * y
        nu, lam = np.sort(
            np.roots([1, -(across + z * z + a2 + c2), (a2 + across) * c2 + a2 * z * z])
        )

        def G(tau):
            return 1 / (tau**0.5 + c2**0.5)

        # de Zeeuw (1985): the third integral, and the momentum along either coordinate.
        third = L[:2] @ L[:2] / 2 + (a2 - c2) * (
            v[2] ** 2 / 2 - z * z * (G(lam) - G(nu)) / (lam - nu)
        )

        def square(tau, E=E, L=L, third=third):
            return (E - L[2] ** 2 / 2 / (tau - a2) - third / (tau - c2) + G(tau)) / 2 / (tau - a2)

        def action(low, high, square=square):
            return quad(lambda tau: max(square(tau), 0) ** 0.5, low, high, epsrel=1e-9, limit=200)[
                0
            ]

        radial = action(brentq(square, a2 + 1e-13, lam), brentq(square, lam, 1e6)) / np.pi
        vertical = 2 * action(c2, brentq(square, nu, a2 - 1e-13)) / np.pi
        np.testing.assert_allclose(found[i], [radial, L[2], vertical], rtol=1e-6)


@pytest.mark.slow
def test_disc_stars_agree_with_galpy_and_drift_no_more_along_their_orbits():
    from benchmarks.actions import disc_stars, with_galpy

    rows = js.integrate_batch(js.conservative(GALAXY), disc_stars(8), np.linspace(0, 900, 32))
    found = js.orbits.actions(GALAXY, rows)
    assert found.angles.shape == (8, 32, 3)
    flat = js.State(*(np.array(a).reshape(-1, 3) for a in (rows.x, rows.v)))
    J, frequencies, angles = (a.reshape(8, 32, 3) for a in with_galpy(flat, 40))
    np.testing.assert_allclose(found[:2], [J, frequencies], rtol=1e-5)
    np.testing.assert_allclose(wrapped(found.angles - angles), 0, atol=1e-5)
    ours, theirs = (np.std(a, 1)[:, ::2] / np.mean(a, 1)[:, ::2] for a in (found.J, J))
    assert (ours <= theirs * 1.001).all() and ours.max() < 0.05


@pytest.mark.slow
@pytest.mark.unoptimized
def test_derivatives_by_the_star_and_the_potential_are_the_closed_forms_in_both_modes():
    # Among them a circular, a planar and a radial orbit, and a start at pericentre.
    special = [([2, 0, 0], [0, 0.6 * CIRCLING, 0.8 * CIRCLING]), ([1, 0, 0], [0, 0.6, 0])]
    stars = bound_stars(ISOCHRONE, [*special, ([1, 0, 1], [0.1, 1e-3, 0.1])])
    random = np.random.default_rng(1)
    args, weights = (1.0, 1.0, stars.x, stars.v), random.normal(size=(2, COUNT, 3))
    directions = (0.3, -0.7, *random.normal(size=(2, COUNT, 3)) * [stars.x, stars.v])

    def ours(gm, b, x, v):
        return jnp.stack(
            js.orbits.actions(lambda t, x: _isochrone(gm, b, t, x), js.State(x, v))[:2]
        )

    def exact(*args):
        return jnp.stack(jax.vmap(isochrone_closed_form, (None, None, 0, 0))(*args))

    found, wanted = (jax.jit(lambda f=f: jax.jvp(f, args, directions)[1])() for f in (ours, exact))
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-6, equal_nan=False)
    found, wanted = (jax.jit(lambda f=f: jax.vjp(f, *args)[1](weights))() for f in (ours, exact))
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-5, equal_nan=False)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_actions_and_angles_are_canonical_also_on_a_turning_point():
    def coordinates(w):
        found = js.orbits.actions(STAECKEL, js.State(w[:3], w[3:]))
        return jnp.concatenate([found.angles, found.J])

    starts = np.array(
        [[1, 0.3, -0.2, 0.1, 0.5, 0.2], [1, 0, 0, 0, 0.7, 0.2], [1, 0, 0.4, 0, 0.5, 0]]
    )
    form = np.kron([[0, 1], [-1, 0]], np.eye(3))
    for jacobian in jax.jit(jax.vmap(jax.jacfwd(coordinates)))(starts):
        np.testing.assert_allclose(jacobian @ form @ jacobian.T, form, atol=1e-5)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_an_unbound_star_leaves_the_gradient_of_the_others_finite():
    stars = js.State([[1.0, 0, 0], [1.0, 0, 0]], [[0, 1.2, 0], [0, 3.0, 0]])

    def radial(gm):
        return jnp.nansum(js.orbits.actions(js.potentials.point_mass(gm), stars).J[:, 0])

    # J_r = gm / √(2 gm − v²) − L
    assert_close(jax.grad(radial)(1.0), 0.56**-0.5 - 0.56**-1.5, 1e-7)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_native_code_xla_and_float32_agree():
    stars = bound_stars(STAECKEL)
    wanted = js.orbits.actions(STAECKEL, stars)
    assert is_native(js.orbits.actions, STAECKEL, stars)
    with native_allowed(False):
        assert_close(js.orbits.actions(STAECKEL, stars), wanted, 1e-9)
    single = js.orbits.actions(STAECKEL, js.State(np.float32(stars.x), np.float32(stars.v)))
    assert single.J.dtype == np.float32
    size = abs(wanted.J).sum(1, keepdims=True)
    np.testing.assert_allclose(single.J / size, wanted.J / size, atol=2e-3)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_potential_without_the_symmetries_is_refused_by_name():
    star = js.State([[0, 0, 1.0]] * 2, [[0.1, 0, 0.1]] * 2)
    tilted = js.potentials.triaxial_nfw(1.0, 1.0, 0.999, 0.8)
    with pytest.raises(ValueError, match="not symmetric about the z axis.*triaxial"):
        js.orbits.actions(tilted, star)
    assert np.isnan(jax.jit(js.orbits.actions)(tilted, star)).all()
    with pytest.raises(ValueError, match="about the plane"):
        js.orbits.actions(lambda t, x: x @ x + x[2], star)


def test_mistakes_are_named():
    star = js.State([1.0, 0, 0], [0, 1.0, 0])
    with pytest.raises(ValueError, match="changes in time"):
        js.orbits.actions(js.potentials.plummer(lambda t: 1 + t, 1.0), star)
    with pytest.raises(TypeError, match="must be a potential"):
        js.orbits.actions(js.conservative(GALAXY), star)
    with pytest.raises(ValueError, match=r"give both as \(\.\.\., 3\)"):
        js.orbits.actions(GALAXY, js.State([1.0, 0, 0]))
    with pytest.raises(ValueError, match="0 or more"):
        js.orbits.actions(GALAXY, star, focal_distance=-1)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_every_bound_star_of_a_prolate_halo_has_actions():
    halo = js.potentials.nfw(1.0, 1.0, q=1.3)
    stars = bound_stars(halo)
    found = js.orbits.actions(halo, stars)
    assert (found.J[:, ::2] > 0).all() and (found.frequencies[:, ::2] > 0).all()
