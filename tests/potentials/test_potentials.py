import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gamma

import jaxsplit as js
from jaxsplit import potentials

POINTS = np.array([[1.0, -2.0, 0.5], [0.0, 0.0, 1.5], [3.0, 0.2, 0.0], [-40.0, 1.0, 2.0]])
X_AXIS = np.array([1.0, 0.0, 0.0])


def test_each_potential_solves_poissons_equation_for_its_published_density():
    models = [
        potentials.point_mass(2),
        potentials.j2(2, 0.7, 0.1),
        potentials.plummer(2, 3),
        potentials.hernquist(2, 3),
        potentials.nfw(2, 3),
        potentials.miyamoto_nagai(2, 3, 0.4),
        potentials.logarithmic(2, core=3, q=0.8),
        potentials.power_law_cutoff(2, 1.8, 3),
    ]
    r, R2, z2 = np.linalg.norm(POINTS, axis=1), np.sum(POINTS[:, :2] ** 2, 1), POINTS[:, 2] ** 2
    s = np.sqrt(z2 + 0.16)
    # 4πGρ, as in Binney & Tremaine, Galactic Dynamics, chapter 2.
    densities = [
        0 * r,
        0 * r,
        3 * 2 * 9 / (r**2 + 9) ** 2.5,
        2 * 2 * 3 / (r * (r + 3) ** 3),
        2 / (r * (r + 3) ** 2),
        0.32 * (3 * R2 + (3 + 3 * s) * (3 + s) ** 2) / ((R2 + (3 + s) ** 2) ** 2.5 * s**3),
        4 / 0.64 * (2.28 * 9 + R2 + (2 - 1 / 0.64) * z2) / (9 + R2 + z2 / 0.64) ** 2,
        2 * 2 / (3**1.2 * gamma(0.6)) * r**-1.8 * np.exp(-(r**2) / 9),
    ]

    def laplacians(x):
        return jnp.stack([jnp.trace(jax.hessian(model, 1)(0.0, x)) for model in models])

    np.testing.assert_allclose(jax.jit(jax.vmap(laplacians))(POINTS).T, densities, atol=1e-14)


@pytest.mark.parametrize(
    "model",
    [
        potentials.plummer(2, 3) + potentials.point_mass(1) + potentials.j2(2, 0.7, 0.1),
        potentials.hernquist(2, 3) + potentials.nfw(2, 3, q=0.7) + potentials.logarithmic(1, q=0.8),
        potentials.exponential_disc(2, 3, 0.4) + potentials.miyamoto_nagai(2, 3, 0.4),
        potentials.power_law_cutoff(2, 1.8, 1.5),
    ],
    ids=["points", "haloes", "discs", "bulge"],
)
def test_each_written_gradient_is_the_slope_of_its_potential(model):
    depth, step = jax.jit(lambda x: model(0.0, x)), 1e-3
    shifts = step * np.multiply.outer([-2, -1, 1, 2], np.eye(3))[:, None]
    slopes = np.tensordot([1, -8, 8, -1], depth(POINTS[:, None] + shifts), 1) / (12 * step)
    found = jax.jit(jax.grad(lambda x: model(0.0, x).sum()))(POINTS)
    np.testing.assert_allclose(found, slopes, rtol=1e-8, atol=1e-11)


def test_the_force_has_derivatives_by_the_parameters_on_the_z_axis():
    def pull(disc):
        return jax.grad(disc, 1)(0.0, np.array([0.0, 0.0, 3.0]))[2]

    # There it is gm z / (s (a + s)²), with s² = z² + b².
    slopes = jax.jit(jax.grad(pull))(potentials.miyamoto_nagai(2, 5, 4))
    wanted = [3 / 500, -12 / 5000, -0.8 * (6 / 2500 + 12 / 5000)]
    np.testing.assert_allclose([slopes.gm, slopes.a, slopes.b], wanted)


def test_the_halos_force_keeps_its_digits_deep_in_the_cusp():
    r = np.geomspace(1e-18, 10, 40)
    with mpmath.workdps(60):
        wanted = [float(mpmath.diff(lambda r: -mpmath.log1p(r / 3) / r, at)) for at in r]
    found = jax.jit(jax.grad(lambda r: potentials.nfw(1, 3)(0.0, jnp.outer(r, X_AXIS)).sum()))(r)
    np.testing.assert_array_less(
        abs(found / np.array(wanted) - 1), np.minimum(1e-15 * (1 + 9 / r), 1e-11)
    )


def test_a_bulge_with_a_core_is_a_spring_at_its_centre():
    curvature = jax.jit(jax.hessian(potentials.power_law_cutoff(2, 0, 3), 1))(0.0, np.zeros(3))
    np.testing.assert_allclose(curvature, 4 * np.pi / 3 * 2 / (np.pi**1.5 * 27) * np.eye(3))


def test_an_oblate_body_has_the_potential_of_a_ring_far_away():
    # A ring of radius 1 has J2 = 1/2, and its next term is smaller by 1/r².
    x = np.array([60.0, 0.0, 80.0])
    ring = quad(lambda p: -1 / np.linalg.norm(x - [np.cos(p), np.sin(p), 0]), 0, np.pi)[0] / np.pi
    bulge = ring - float(potentials.point_mass(1)(0.0, x))
    assert potentials.j2(1, 1, 0.5)(0.0, x) == pytest.approx(bulge, rel=1e-4)


def test_the_bar_is_a_turning_row_of_discs():
    axis = np.array([np.cos(0.9), np.sin(0.9), 0])

    def disc(along, x):
        x = x - along * axis
        return -2 / np.sqrt(x[0] ** 2 + x[1] ** 2 + (0.6 + np.hypot(x[2], 0.4)) ** 2)

    expected = [quad(disc, -3, 3, (x,), epsabs=1e-13)[0] / 6 for x in POINTS]
    bar = potentials.rotating_bar(2, 3, 0.6, 0.4, 0.35, angle=0.2)
    np.testing.assert_allclose(jax.jit(bar)(2.0, POINTS), expected, rtol=1e-12)


def test_a_star_at_the_centre_of_a_galaxy_feels_no_force():
    galaxy = potentials.hernquist(1, 2) + potentials.nfw(3, 4) + potentials.miyamoto_nagai(1, 5, 0)
    depth, slope = jax.jit(jax.value_and_grad(galaxy, 1))(0.0, np.zeros(3))
    assert depth == pytest.approx(-1 / 2 - 3 / 4 - 1 / 5)
    np.testing.assert_array_equal(slope, 0)


CORED = [
    potentials.plummer(2, 3),
    potentials.miyamoto_nagai(2, 3, 0.4),
    potentials.exponential_disc(2, 3, 0.4),
    potentials.rotating_bar(2, 3, 0.6, 0.4, 0.35),
    potentials.power_law_cutoff(2, 0, 3),
    potentials.logarithmic(2, core=3, q=0.8),
]
CUSPED = [
    potentials.hernquist(2, 3),
    potentials.nfw(2, 3, q=0.8),
    potentials.triaxial_nfw(2, 3, 0.9, 0.8, angle=0.3),
    potentials.power_law_cutoff(2, 1.8, 3),
]
SINGULAR = [potentials.point_mass(2), potentials.j2(2, 0.7, 0.1), potentials.logarithmic(2)]


@pytest.mark.unoptimized
@pytest.mark.parametrize(
    "model",
    [pytest.param(a, marks=pytest.mark.slow) for a in CORED + CUSPED[2:]] + CUSPED[:2] + SINGULAR,
    ids=repr,
)
def test_each_potential_and_its_derivatives_have_their_limits_at_the_ends(model):
    @jax.jit
    def at(x):
        depth, (by_parameters, slope) = jax.value_and_grad(lambda m, x: m(0.0, x), (0, 1))(model, x)
        curvature = jax.jacrev(jax.grad(model, 1), 1)(0.0, x)
        return depth, slope, curvature, jnp.stack(jax.tree.leaves(by_parameters))

    is_bounded = "speed" not in repr(model)
    for x in [np.inf, 0, 0], [1, 2, -np.inf], [np.inf, -np.inf, np.inf]:
        depth, slope, curvature, by_parameters = at(np.array(x, float))
        assert depth == (0 if is_bounded else np.inf)
        assert not slope.any() and not curvature.any() and not by_parameters[1:].any()
        assert by_parameters[0] == depth
    assert np.isnan(at(np.array([np.nan, np.inf, 0]))[1]).any()
    for x in [*np.eye(3), *[np.zeros(3)] * (model in CORED)]:
        for on, beside in zip(at(x), at(x + 1e-9), strict=True):
            np.testing.assert_allclose(on, beside, atol=1e-7, equal_nan=False)
    depth, slope, _, by_parameters = at(np.zeros(3))
    if model in CUSPED:
        assert abs(depth / at(np.full(3, 1e-60))[0] - 1) < 1e-10 and not slope.any()
        np.testing.assert_allclose(by_parameters, at(np.full(3, 1e-60))[3], atol=1e-8)
    assert np.isfinite(depth) == (model not in SINGULAR)


@pytest.mark.slow
def test_another_librarys_potential_is_told_apart_wherever_it_is_given():
    from galpy.potential import MWPotential2014, NFWPotential

    # A stand-in: gala's classes are known by the module that they come from.
    galas = type("MilkyWayPotential", (), {"__module__": "gala.potential.potential.builtin"})()
    star = js.State([8.0, 0, 0], [0, 0.2, 0])
    uses = [
        js.conservative,
        js.newtonian,
        js.forces.from_potential,
        lambda theirs: js.forces.dynamical_friction(1.0, theirs),
        lambda theirs: js.nbody([1.0], extra=theirs),
        lambda theirs: js.integrate(theirs, star, 1.0),
        lambda theirs: js.orbits.extent(theirs, star, 1.0),
        lambda theirs: js.orbits.stream(theirs, star, 1.0, [-1.0]),
        lambda theirs: potentials.moving(theirs, star.x),
        lambda theirs: potentials.point_mass(1) + theirs,
        lambda theirs: potentials.milky_way("MWPotential2014", halo=theirs),
    ]
    for use in uses:
        for theirs in MWPotential2014, list(MWPotential2014), NFWPotential(), NFWPotential().Rforce:
            with pytest.raises(TypeError, match=r"of galpy.*milky_way\('MWPotential2014'\)"):
                use(theirs)
        with pytest.raises(TypeError, match=r"of gala.*MilkyWayPotential2022"):
            use(galas)


def test_a_sum_is_a_pytree_whose_parameters_have_gradients_and_compile_once():
    traces = []

    def spring(t, x):
        traces.append(t)
        return jnp.sum(x * x, -1)

    def model(gm):
        return spring + sum([potentials.point_mass(gm), potentials.plummer(10, 12)])

    both = jax.jit(jax.value_and_grad(lambda potential: potential(0.0, [3.0, 4.0])))
    both(model(1))
    value, slopes = both(model(5))
    assert value == pytest.approx(25 - 1 - 10 / 13)
    assert slopes.terms[1].gm == pytest.approx(-1 / 5)
    assert slopes.terms[2].a == pytest.approx(120 / 13**3)
    assert len(traces) == 1


def test_float32_stays_float32_beside_float64_parameters():
    bar = potentials.rotating_bar(*np.ones(5))
    assert jax.eval_shape(bar, np.float64(1), np.float32(POINTS)).dtype == np.float32


def test_a_potential_survives_pickling_and_prints_as_it_was_built():
    copy = pickle.loads(pickle.dumps(potentials.nfw(1, 2) + potentials.point_mass(3)))
    assert repr(copy) == "nfw(gm=1.0, a=2.0, q=1.0) + point_mass(gm=3.0)"


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="a must be positive"):
        potentials.nfw(1, 0)
    with pytest.raises(TypeError, match="real number"):
        potentials.point_mass("1")
    with pytest.raises(ValueError, match="needs x of shape"):
        potentials.point_mass(1)(0.0, np.ones((3, 5)))
    with pytest.raises(TypeError, match="cannot add float"):
        potentials.point_mass(1) + 1.0


def test_a_flattened_halo_is_the_round_one_with_z_stretched():
    flat, spherical = potentials.nfw(2.0, 3.0, q=0.5), potentials.nfw(2.0, 3.0)
    assert float(flat(0.0, [1.0, 2.0, 1.5])) == pytest.approx(
        float(spherical(0.0, [1.0, 2.0, 3.0]))
    )
