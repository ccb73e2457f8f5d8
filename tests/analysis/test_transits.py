import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rebound
from scipy.optimize import brentq

import jaxsplit as js

G = js.orbits.G["au-day"]
# The inner two transit within a minute of each other at first, and all are tilted and eccentric.
COMPACT = {
    "masses": np.array([0.9, 2e-5, 3e-5, 1e-5]),
    "period": np.array([4.0, 6.1, 9.3]),
    "t_transit": np.array([1.0, 1.0005, 2.0]),
    "ecosw": np.array([0.03, -0.02, 0.05]),
    "esinw": np.array([-0.02, 0.0, 0.04]),
    "inc": np.array([1.5, 1.62, 1.3]),
    "node": np.array([0.0, 0.1, -0.2]),
}
# As many as Kepler-51 has, so that both share one compiled program.
RANDOM = np.random.default_rng(0)
PLANET = np.r_[1, 2, RANDOM.integers(1, 4, 51)]
NUMBER = np.r_[0, 0, RANDOM.integers(-8, 12, 51)]
STEADY = COMPACT["t_transit"][PLANET - 1] + NUMBER * COMPACT["period"][PLANET - 1]


def times(p, near=STEADY, system=js.nbody, **options):
    start = js.orbits.from_transits(**p, G=G)
    return js.transit_times(system(p["masses"], G=G), start, PLANET, near, **options)


def by_rebound(p, planets, guesses):
    simulation, start = rebound.Simulation(), js.orbits.from_transits(**p, G=G)
    simulation.G = G
    for m, (x, y, z), (vx, vy, vz) in zip(p["masses"], start.x, start.v, strict=True):
        simulation.add(m=m, x=x, y=y, z=z, vx=vx, vy=vy, vz=vz)

    def approach(t, k):
        simulation.integrate(t)
        apart = simulation.particles[int(k)] - simulation.particles[0]
        assert apart.z > 0
        return apart.x * apart.vx + apart.y * apart.vy

    pairs = zip(planets, guesses, strict=True)
    return np.array([brentq(approach, t - 0.3, t + 0.3, (k,), xtol=1e-13) for k, t in pairs])


@pytest.fixture(scope="module")
def exact():
    return by_rebound(COMPACT, PLANET, STEADY)


def test_the_start_has_the_jacobi_elements_of_rebound():
    simulation, p = rebound.Simulation(), COMPACT
    simulation.G = G
    simulation.add(m=p["masses"][0])
    for m, period, t, k, h, inc, node in zip(p["masses"][1:], *list(p.values())[1:], strict=True):
        e, peri = np.hypot(k, h), np.arctan2(h, k)
        eccentric = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan(np.pi / 4 - peri / 2))
        mean = eccentric - e * np.sin(eccentric) + 2 * np.pi * (7.0 - t) / period
        simulation.add(m=m, P=period, e=e, omega=peri, inc=inc, Omega=node, M=mean)
    simulation.move_to_com()
    start = js.orbits.from_transits(**p, t=7.0, G=G)
    assert start.t == 7.0
    np.testing.assert_allclose(start.x, [body.xyz for body in simulation.particles], atol=1e-14)
    np.testing.assert_allclose(start.v, [body.vxyz for body in simulation.particles], atol=1e-14)


def test_kepler_51_transits_when_ias15_says(data_file):
    table = np.loadtxt(data_file("kepler51/planets.csv"), delimiter=",", skiprows=1)
    mass, period, ecosw, esinw, t_transit = table.T
    table = np.loadtxt(data_file("kepler51/transits.csv"), delimiter=",", skiprows=1)
    planet, observed, error, computed = table.T
    masses = np.r_[1, mass]
    start = js.orbits.from_transits(
        masses, period, t_transit, ecosw=ecosw, esinw=esinw, t=155.0, G=G
    )
    found = js.transit_times(js.nbody(masses, G=G), start, planet.astype(int), observed)
    assert 86400 * abs(found - computed).max() < 0.001
    assert np.sum(((found - observed) / error) ** 2) == pytest.approx(47.717, abs=5e-4)


@pytest.mark.parametrize("off", [0, 0.001, 0.1, -0.25, 0.47, -0.47])
def test_a_compact_tilted_system_transits_as_in_rebound_however_rough_the_guess(exact, off):
    near = exact + off * COMPACT["period"][PLANET - 1]
    assert 86400 * abs(exact[0] - exact[1]) < 100 and (exact < 0).any()
    np.testing.assert_allclose(times(COMPACT, near), exact, rtol=0, atol=1e-9)


def test_a_guess_at_the_occultation_gives_a_transit():
    circular = COMPACT | {"masses": np.array([1, 1e-15, 1e-15, 1e-15])}
    circular |= {"ecosw": np.zeros(3), "esinw": np.zeros(3)}
    half = COMPACT["period"][PLANET - 1] / 2
    np.testing.assert_allclose(abs(times(circular, STEADY + half) - STEADY - half), half, atol=1e-8)


def test_a_very_eccentric_orbit_transits_once_a_period():
    lone = COMPACT | {"masses": np.array([1, 1e-17, 1e-17, 1e-17]), "inc": np.full(3, np.pi / 2)}
    lone |= {"ecosw": np.array([0.0, 0.9, 0.1]), "esinw": np.array([0.9, 0.0, -0.9])}
    near = STEADY + np.linspace(-0.49, 0.49, 53) * COMPACT["period"][PLANET - 1]
    np.testing.assert_allclose(times(lone, near), STEADY, rtol=0, atol=1e-7)


def test_a_face_on_orbit_has_no_transit_and_says_so():
    with pytest.warns(RuntimeWarning, match="53 of 53 transits were not found.*body 1 near t = 1"):
        assert np.isnan(times(COMPACT | {"inc": np.zeros(3)})).all()


@pytest.mark.slow
@pytest.mark.unoptimized
def test_derivatives_are_those_of_rebounds_times(exact):
    change = {name: RANDOM.normal(size=len(a)) for name, a in COMPACT.items()}
    change["masses"] *= COMPACT["masses"] * 100
    moved = [{name: a + h * change[name] for name, a in COMPACT.items()} for h in (1e-6, -1e-6)]
    ahead, behind = (by_rebound(p, PLANET[:8], exact[:8]) for p in moved)
    slopes = jax.jit(lambda p: jax.jvp(lambda p: times(p, dt=0.1), [p], [change])[1])(COMPACT)
    np.testing.assert_allclose(slopes[:8], (ahead - behind) / 2e-6, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_reverse_and_second_derivatives_follow_keplers_third_law():
    def third_transit(mass):
        start = js.State([[0, 0, 0], [0, 0, 1.0]], [[0, 0, 0], [-jnp.sqrt(mass), 0, 0]])
        both = js.transit_times(
            js.nbody([mass, 0], n_massive=1), start, [1, jnp.sign(mass) + 1], 19
        )
        return both[0]  # the other is of no planet, and its NaN must not leak

    slope, curvature = jax.jit(lambda m: jax.jvp(jax.grad(third_transit), [m], [1.0]))(1.0)
    np.testing.assert_allclose([slope, curvature], [-3 * np.pi, 4.5 * np.pi], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_batch_of_planetary_systems_in_float32(exact):
    batch = jax.tree.map(lambda a: np.stack([a, a]).astype("float32"), COMPACT)
    batch["t_transit"][1] += 0.25

    def one(p):
        return times(p, system=js.planetary, dt=0.4)

    found = jax.jit(jax.vmap(one))(batch)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, [exact, exact + 0.25], rtol=0, atol=1e-2)
    np.testing.assert_allclose(found[0], exact, rtol=0, atol=1e-3)
    assert jax.export.export(jax.jit(one), platforms=["cuda"])(COMPACT).out_avals[0].shape == (53,)


@pytest.mark.slow
def test_numpyros_density_is_the_chi2_that_least_squares_minimized():
    page, names = (Path(__file__).parents[2] / "docs/transits.md").read_text("utf-8"), {}
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)
    from numpyro.infer.util import log_density

    exec(blocks[0] + blocks[-1], names)
    best, result = np.asarray(names["best"]), names["result"]
    assert result.converged and result.chi2 < 47.72
    density = jax.jit(
        jax.value_and_grad(lambda p: log_density(names["model"], (), {}, {"p": p})[0])
    )
    # A tenth of the error of one mass, with the other parameters following as they are correlated.
    step = 0.1 * result.covariance[0] / result.covariance[0, 0] ** 0.5
    (below, _), (peak, slope), (above, _) = (density(best + k * step) for k in (-1, 0, 1))
    assert abs(slope @ step) < 1e-3
    assert 2 * peak - above - below == pytest.approx(0.1**2, rel=0.5)


def test_bad_input_is_refused():
    system, start = js.nbody(COMPACT["masses"]), js.orbits.from_transits(**COMPACT)
    flat = js.State(start.x[:, :2], start.v[:, :2])
    for error, message, arguments in [
        (ValueError, "the star is 0: give integers from 1 to 3", (system, start, [0, 1], 1.0)),
        (ValueError, "integers from 1 to 3", (system, start, 4, 1.0)),
        (ValueError, "integers from 1 to 3", (system, start, 1.5, 1.0)),
        (ValueError, "one planet for each time", (system, start, [1, 2], [1.0, 2.0, 3.0])),
        (ValueError, r"give \(N, 3\)", (system, flat, 1, 1.0)),
        (ValueError, "near must hold finite", (system, start, 1, [1.0, np.nan])),
        (TypeError, "nbody or planetary", (js.newtonian(lambda t, x: -x), start, 1, 1.0)),
    ]:
        with pytest.raises(error, match=message):
            js.transit_times(*arguments)
    for message, change in [
        ("period must be positive", {"period": -1.0}),
        ("must be below 1", {"ecosw": 0.8, "esinw": 0.7}),
        ("one value for each planet", {"period": [1.0, 2.0]}),
    ]:
        with pytest.raises(ValueError, match=message):
            js.orbits.from_transits(**COMPACT | change)


@pytest.mark.slow
def test_with_a_tolerance_a_regularized_system_takes_the_methods_of_the_plain_one():
    def regularized(masses, G):
        return js.regularized(js.nbody(masses, G=G))

    options = {"tol": 1e-10, "method": "rkn8"}
    found = times(COMPACT, system=regularized, **options)
    np.testing.assert_array_equal(found, times(COMPACT, **options))


def test_save_is_refused():
    with pytest.raises(TypeError, match="give save= to integrate"):
        times(COMPACT, save=lambda state: state.x)
