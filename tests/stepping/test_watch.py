"""A fixed step that is far too long gets a warning, and one that resolves the motion gets none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import gravity

import jaxsplit as js
from jaxsplit.stepping.watch import largest_resolved_error

KEPLER = js.newtonian(gravity, 1.0)
ECCENTRICITY = np.array([0.0, 0.3, 0.97, 0.99])
APOCENTRES = js.State(
    np.outer(1 + ECCENTRICITY, [1, 0]),
    np.outer(np.sqrt((1 - ECCENTRICITY) / (1 + ECCENTRICITY)), [0, 1]),
)


@pytest.mark.parametrize(("method", "dt"), [("rkn8", 0.1), ("r2", 0.01), ("r4", 0.02)])
def test_one_warning_counts_the_orbits_that_are_not_resolved_and_changes_no_result(method, dt):
    with pytest.warns(RuntimeWarning, match="2 of 4 orbits.*tol=") as caught:
        run = js.integrate_batch(KEPLER, APOCENTRES, 2 * np.pi, dt=dt, method=method)
    assert len(caught) == 1
    misses = np.linalg.norm(run.x - APOCENTRES.x, axis=-1)
    assert misses[:2].max() < 1e-3 and misses[2:].min() > 1e-2
    bare = js.integrate_batch(KEPLER, APOCENTRES, 2 * np.pi, dt=dt, method=method, check=False)
    np.testing.assert_array_equal(bare.x, run.x)
    assert np.isnan(bare.step_error).all()
    assert run.steps.tolist() == [np.ceil(2 * np.pi / dt)] * 4


def test_under_jit_the_estimate_is_there_to_read_and_falls_as_the_order():
    start = js.State([1.5, 0.0], [0.0, 3**-0.5])
    estimate = jax.jit(lambda dt: js.integrate(KEPLER, start, 7.0, dt=dt, method="r6").step_error)
    assert np.log2(estimate(0.02) / estimate(0.01)) == pytest.approx(6, abs=0.2)


def galaxy():
    gm = js.orbits.G["kpc-myr"] * np.array([5e9, 6.8e10, 5.4e11])
    parts = js.potentials.hernquist(gm[0], 1.0) + js.potentials.nfw(gm[2], 15.62)
    return js.conservative(parts + js.potentials.miyamoto_nagai(gm[1], 3.0, 0.28))


@pytest.mark.slow
def test_it_catches_the_halo_stars_that_go_astray_and_says_nothing_of_the_disc():
    random, count, km_per_s = np.random.default_rng(0), 4096, 1.0227e-3
    directions = random.normal(size=(count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.exp(random.uniform(np.log(2), np.log(60), (count, 1)))
    halo = js.State(radii * directions, random.normal(0, 110 * km_per_s, (count, 3)))
    with pytest.warns(RuntimeWarning, match="too long"):
        run = js.integrate_batch(galaxy(), halo, 3000.0, dt=1.0)
    misses = np.linalg.norm(run.x - js.integrate_batch(galaxy(), halo, 3000.0).x, axis=1)
    flagged = np.asarray(run.step_error) > 1e-5
    assert (misses > 0.01).sum() > 50 and flagged[misses > 0.01].mean() >= 0.95
    assert misses[flagged].min() > 1e-7
    assert np.median(misses[flagged]) > 100 * np.median(misses[~flagged])

    x = np.stack([random.uniform(4, 15, count), 0 * misses, random.normal(0, 0.3, count)], 1)
    v = random.normal([0, 215, 0], [35, 25, 20], (count, 3)) * km_per_s
    assert js.integrate_batch(galaxy(), js.State(x, v), 3000.0, dt=2.0).step_error.max() < 1e-5


@pytest.mark.parametrize(
    ("method", "dt"), [("rkn8", 0.2), pytest.param("blanes_moan6", 0.07, marks=pytest.mark.slow)]
)
def test_it_catches_stars_in_a_barred_core_too(method, dt):
    bar = js.conservative(lambda t, x: jnp.log(1e-4 + x[0] ** 2 + 2 * x[1] ** 2) / 2)
    random = np.random.default_rng(7)
    stars = js.State(random.normal(0, 1, (512, 2)), random.normal(0, 0.6, (512, 2)))
    with pytest.warns(RuntimeWarning, match="too long"):
        run = js.integrate_batch(bar, stars, 8.0, dt=dt, method=method)
    misses = np.linalg.norm(run.x - js.integrate_batch(bar, stars, 8.0).x, axis=1)
    flagged = np.asarray(run.step_error) > largest_resolved_error(js.METHODS[method])
    assert (misses > 0.01).sum() > 30 and flagged[misses > 0.01].mean() >= 0.95
    assert (~flagged).sum() > 100 and np.median(misses[~flagged]) < 1e-5


def with_a_moon():
    masses = [1.0, 3e-6, 3.7e-8]
    start = js.orbits.from_planets(masses, a=[1.0, 2.0])
    x, v = np.array(start.x), np.array(start.v)
    x[2], v[2] = x[1] + [0.00257, 0, 0], v[1] + [0, (3.04e-6 / 0.00257) ** 0.5, 0]
    return masses, js.State(x, v)


def planets(masses, **elements):
    return masses, js.orbits.from_planets(masses, **elements)


@pytest.mark.parametrize(
    ("bodies", "fine", "coarse"),
    [
        (with_a_moon(), 0.004, 0.0172),  # a day
        (planets([1, 1e-3, 1e-3], a=[1, 1.8], e=0.05), 0.6, 1.5),
        (planets([1, 1e-6, 0.015], a=[1, 6], e=[0.9, 0.1], inc=[0, 1.0]), 0.1, 0.45),
    ],
    ids=["moon", "two giants", "pericentre"],
)
def test_planetary_is_judged_by_how_well_its_kicks_are_resolved(bodies, fine, coarse):
    system, start = js.planetary(bodies[0]), bodies[1]
    assert js.integrate(system, start, 60.0, dt=fine).step_error.shape == (3,)
    with pytest.warns(RuntimeWarning, match="of 3 bodies"):
        js.integrate(system, start, 60.0, dt=coarse)


def test_a_massless_body_in_a_close_pass_is_named():
    start = js.State([[0.0, 0], [1, 0], [0, 2]], [[0.0, 0], [0, 1], [0.02, 0]])
    with pytest.warns(RuntimeWarning, match="1 of 3 bodies, worst of all body 2"):
        js.integrate(js.nbody([1.0, 1e-3, 0.0]), start, 5.0, dt=0.05)


@pytest.mark.parametrize("e", [0.5, 0.99])
def test_a_regularized_orbit_is_judged_by_its_true_error_however_eccentric(e):
    comet = js.regularized(js.conservative(js.potentials.point_mass(1.0)))
    start = js.State([1 - e, 0], [0, ((1 + e) / (1 - e)) ** 0.5])
    run = js.integrate(comet, start, 3 * np.pi, dt=1 - e)
    assert 0.01 < np.linalg.norm(run.x - np.array([-1 - e, 0])) / run.step_error < 1
    with pytest.warns(RuntimeWarning, match="too long"):
        js.integrate(comet, start, 3 * np.pi, dt=3 * (1 - e))
