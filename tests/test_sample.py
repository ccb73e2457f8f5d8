import jax
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js

MODELS = {"plummer": js.sample.plummer, "hernquist": js.sample.hernquist, "king": js.sample.king}
SHARES = [0.1, 0.25, 0.5, 0.75]


def radii(x):
    return np.linalg.norm(x, axis=-1)


@pytest.mark.parametrize(
    "name, enclosed",
    [("plummer", lambda r: r**3 / (1 + r * r) ** 1.5), ("hernquist", lambda r: (r / (1 + r)) ** 2)],
)
def test_radii_follow_the_closed_form_and_no_direction_is_special(name, enclosed):
    x = MODELS[name](50_000).state.x
    assert stats.kstest(radii(x), enclosed).pvalue > 0.01
    assert stats.kstest(x[:, 2] / radii(x), stats.uniform(-1, 2).cdf).pvalue > 0.01


@pytest.mark.parametrize("name, kinetic", [("plummer", 3 * np.pi / 64), ("hernquist", 1 / 12)])
def test_kinetic_energy_is_that_of_the_virial_theorem_in_any_units(name, kinetic):
    stars = MODELS[name](200_000, mass=3.0, radius=5.0, G=7.0)
    found = stars.masses @ radii(stars.state.v) ** 2 / 2
    assert found == pytest.approx(kinetic * 7 * 3**2 / 5, rel=0.01)
    assert abs(stars.state.v.mean(0)).max() < 1e-14


@pytest.mark.parametrize("w0, concentration", [(3, 0.672), (6, 1.255), (9, 2.119)])
def test_king_models_end_at_the_known_tidal_radius(w0, concentration):
    edge = radii(js.sample.king(100_000, w0=w0).state.x).max()
    assert 0.9 < edge / 10**concentration < 1.002


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_radii_of_given_mass_hold_still_for_several_crossing_times(name):
    def radii_of_given_mass(x):
        return np.quantile(radii(x - np.median(x, axis=0)), SHARES)

    def changes(state):
        rows = js.integrate(system, state, ts, steps=200, method="r2", check=False).x
        return np.array([radii_of_given_mass(x) for x in rows]) / radii_of_given_mass(state.x) - 1

    stars = MODELS[name](2000)
    half = np.median(radii(stars.state.x))
    # Four times the half-mass diameter over the circular speed there, in all.
    ts = np.linspace(0.1, 1, 10) * 4 * 2 * half / np.sqrt(0.5 / half)
    system = js.nbody(stars.masses, softening=0.04 * half)
    assert abs(changes(stars.state).mean(0)).max() < 0.1
    assert changes(stars.state.replace(v=0.8 * stars.state.v)).mean(0).min() < -0.2


def test_a_seed_fixes_the_bodies():
    first, again, other = (js.sample.king(10, seed).state.v for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"n": 0}, "n is 0"),
        ({"n": 2.5}, "whole number of bodies"),
        ({"n": 10**9}, "from 1 to 100,000,000"),
        ({"seed": -1}, "seed is -1"),
        ({"mass": 0}, "mass is 0"),
        ({"radius": np.nan}, "radius is nan"),
        ({"w0": 50}, "w0 is 50"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        js.sample.king(**{"n": 10} | options)


def test_a_traced_scale_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="draw the bodies first"):
        jax.grad(lambda a: js.sample.plummer(5, radius=a).state.x.sum())(1.0)
