"""`planetary(..., encounters=True)`, against shared steps and REBOUND."""

import numpy as np
import pytest
from few_bodies import energy_error

import jaxsplit as js

pytestmark = [pytest.mark.slow, pytest.mark.unoptimized]

COUNT = 40


def disc(mass, seed=0):
    random, rest = np.random.default_rng(seed), COUNT - 1
    a, e, inc = (random.uniform(*ends, rest) for ends in [(0.9, 1.2), (0, 0.05), (0, 0.01)])
    x, v = js.orbits.from_elements(1.0, a, e, inc, *random.uniform(0, 2 * np.pi, (3, rest)))
    start = js.State(np.r_[np.zeros((1, 3)), x] + 0.3, np.r_[np.zeros((1, 3)), v] + 0.1)
    return np.r_[1.0, np.broadcast_to(mass, rest)], start


def sized(build, masses, radius, **options):
    radii = np.r_[0.005, np.full(COUNT - 1, radius)]
    return build(masses, radii=radii, collisions="merge", **options)


def test_embryos_pass_and_merge_as_on_shared_steps():
    masses, start = disc(3e-6)
    system = sized(js.planetary, masses, 6e-3, encounters=True)
    wanted = js.integrate(sized(js.nbody, masses, 6e-3), start, 20.0, tol=1e-13)
    found = js.integrate(system, start, 20.0, tol=1e-6)
    assert (wanted.fates.partner >= 0).sum() >= 3
    np.testing.assert_array_equal(found.fates.partner, wanted.fates.partner)
    np.testing.assert_allclose(found.fates.t, wanted.fates.t, rtol=0, atol=1e-3)
    np.testing.assert_allclose(found.fates.energy, wanted.fates.energy, rtol=1e-2)
    np.testing.assert_allclose(found.x, wanted.x, rtol=0, atol=1e-3)

    still = start.replace(v=start.v - masses @ start.v / masses.sum())
    run = js.integrate(system, still, 300.0)
    assert energy_error(system, still, run) < 1e-6
    assert np.abs(js.momentum(system, run) - js.momentum(system, still)).max() < 1e-18


def test_a_body_falls_into_the_star_at_the_right_time():
    masses, start = disc(3e-6)
    start = start.replace(v=np.where(np.arange(COUNT)[:, None] == 7, [0.1, 0.11, 0.12], start.v))
    system = sized(js.planetary, masses, 1e-5, encounters=True)
    wanted = js.integrate(sized(js.nbody, masses, 1e-5), start, 3.0, tol=1e-13)
    found = js.integrate(system, start, 3.0)
    assert found.fates.partner[7] == 0 and found.masses[0] == pytest.approx(1 + 3e-6, rel=1e-15)
    assert found.fates.t[7] == pytest.approx(float(wanted.fates.t[7]), abs=1e-5)
    np.testing.assert_allclose(found.x, wanted.x, rtol=0, atol=1e-4)
    np.testing.assert_allclose(js.momentum(system, found), js.momentum(system, start), rtol=1e-14)


def test_planetesimals_pull_on_embryos_and_not_on_each_other():
    masses, start = disc(np.where(np.arange(1, COUNT) < 8, 1e-5, 1e-6))
    peer = pytest.importorskip("rebound").Simulation()
    for m, x, v in zip(masses, start.x, start.v, strict=True):
        peer.add(m=m, x=x[0], y=x[1], z=x[2], vx=v[0], vy=v[1], vz=v[2])
    peer.N_active, peer.testparticle_type = 8, 1
    peer.integrate(10.0)
    system = js.planetary(masses, n_active=8, encounters=True)
    found, wanted = js.integrate(system, start, 10.0, dt=0.01), [p.xyz for p in peer.particles]
    everyone = js.integrate(js.nbody(masses), start, 10.0)
    assert np.abs(found.x - np.array(wanted)).max() < 1e-3 * np.abs(everyone.x - found.x).max()
    assert js.energy(system, found) == pytest.approx(peer.energy(), rel=1e-9)
    with pytest.warns(RuntimeWarning, match="fixed step is too long"):
        js.integrate(system, start, 10.0, dt=1.5)
