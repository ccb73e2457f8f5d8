import numpy as np
import pytest
from scipy import integrate, stats

import jaxsplit as js
from jaxsplit.simulation.planning import plan


def test_lagrangian_radii_are_those_of_plummers_sphere_wherever_it_is():
    stars, shares = js.sample.plummer(20_000), np.array([0.1, 0.5, 0.9])
    x = stars.state.x + 50
    x[:100] = 1e4 + 100 * x[:100] - 5e3  # escapers, which move the centre of mass by 50
    system, state = js.nbody(stars.masses), js.State(x, stars.state.v)
    np.testing.assert_allclose(js.orbits.density_centre(system, state), 50, atol=0.04)
    wanted = ((shares / 0.995) ** (-2 / 3) - 1) ** -0.5
    np.testing.assert_allclose(js.orbits.lagrangian_radii(system, state, shares), wanted, rtol=0.03)


def test_rows_count_the_bodies_that_are_left():
    x = np.array([[[-1.0, 0], [1, 0], [9, 0]], [[-1, 0], [1, 0], [np.nan] * 2], [[np.nan] * 2] * 3])
    masses = np.array([[1.0, 1, 1], [3, 1, 0], [np.nan] * 3])
    rows = js.Solution(np.arange(3.0), x, 0 * x, None, 0, masses=masses)
    radii = js.orbits.lagrangian_radii(js.nbody(masses[0]), rows, [0.5, 1])
    np.testing.assert_allclose(radii, [[4, 6], [0.5, 1.5], [np.nan] * 2])


def test_primordial_binaries_are_found_with_their_elements():
    stars = js.sample.plummer(500, mass=js.sample.kroupa(500), G=2.0)
    a, e = np.geomspace(1e-7, 1e-4, 40), np.linspace(0, 0.9, 40)
    split = js.sample.with_binaries(stars, 40, a=a, e=e, mass_ratio=0.5)
    for before, after in ((stars.state.x, split.state.x), (stars.state.v, split.state.v)):
        np.testing.assert_allclose(split.masses @ after, stars.masses @ before, atol=1e-9)
    np.testing.assert_allclose(split.masses[500:], stars.masses[:40] / 3)
    pairs = js.orbits.bound_pairs(js.nbody(split.masses, G=2.0), split.state)
    assert (np.diff(pairs.binding_energy) <= 0).all()
    hard = np.flatnonzero(pairs.a < 2e-4)
    hard = hard[np.argsort(pairs.a[hard])]
    np.testing.assert_array_equal(pairs.bodies[hard], np.c_[:40, 500:540])
    np.testing.assert_allclose((pairs.a[hard] / a, pairs.e[hard]), (np.ones(40), e), atol=1e-6)


@pytest.mark.parametrize("lightest, heaviest", [(0.01, 100), (0.1, 0.4), (1, 20)])
def test_masses_follow_kroupas_law(lightest, heaviest):
    m = np.geomspace(lightest, heaviest, 20_000)
    density = np.minimum.reduce([(m / 0.08) ** -0.3, (m / 0.08) ** -1.3, 6.25 * (m / 0.08) ** -2.3])
    below = integrate.cumulative_trapezoid(density, m, initial=0)
    drawn = js.sample.kroupa(50_000, lightest=lightest, heaviest=heaviest)
    assert stats.kstest(drawn, lambda a: np.interp(a, m, below / below[-1])).pvalue > 0.01


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: js.sample.kroupa(5, lightest=2, heaviest=1), "lower limit first"),
        (lambda: js.sample.plummer(5, mass=[1, 2]), "one for each body"),
        (lambda: js.sample.with_binaries(js.sample.plummer(5), 6, a=1), "count"),
        (lambda: js.sample.with_binaries(js.sample.plummer(5), 2, a=1, e=1), "e must be"),
        (lambda: js.orbits.lagrangian_radii(js.nbody([1]), js.State([[0]], [[0]]), 50), "shares"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_new_run_gets_encounters_only_where_a_pair_would_make_it_crawl():
    def picks(stars, **asked):
        return plan(js.io.read_inputs(js.io.Table(*stars)), **asked).encounters

    stars = js.sample.plummer(200)
    binaries = js.sample.with_binaries(stars, 1, a=1e-4)
    assert picks(binaries) and picks(stars, encounters=True)
    assert not (picks(stars) or picks(binaries, tol=1e-10) or picks(binaries, encounters=False))
