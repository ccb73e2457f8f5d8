import tracemalloc

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsplit as js
from jaxsplit.simulation.planning import plan


def bodies(masses, x, v, **options):
    names = tuple(f"b{i}" for i in range(len(masses)))
    table = js.io.Table(names, np.array(masses, float), 1.0, js.State(x, v), **options)
    return js.io.read_inputs(table)


def cold_sphere(count):
    chance = np.random.default_rng(0)
    x = chance.normal(size=(count, 3))
    x *= chance.random((count, 1)) ** (1 / 3) / np.linalg.norm(x, axis=1, keepdims=True)
    return bodies(np.full(count, 1 / count), x, 0 * x)


def reference(table, until):
    def slope(t, y):
        x, v = y.reshape(2, -1, 3)
        toward = x - x[:, None]
        r2 = (toward**2).sum(-1) + np.eye(len(x))
        return np.r_[v, ((table.masses / r2**1.5)[..., None] * toward).sum(1)].ravel()

    start = np.r_[table.state.x, table.state.v].ravel()
    end = solve_ivp(slope, (0, until), start, "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    return end.reshape(2, -1, 3)[0]


@pytest.mark.parametrize(
    ("x", "v", "until"),
    [([0.05, 0], [0, 4.4], 1), ([0, 1.5], [-0.06, 0], 7), ([0.02, 0], [0, 10.5], 2)],
    ids=["close in", "e = 0.995", "hyperbolic"],
)
@pytest.mark.filterwarnings("ignore:the orbit of 'b2' reaches")
def test_the_step_serves_a_test_particle_that_the_energy_cannot_see(x, v, until):
    table = bodies([1e-3, 1, 0], [[5, 0], [0, 0], x], [[0, 0.45], [0, 0], v])
    run = js.io.run(table, until, every=until / 4)
    assert run.settings.system == "planetary"
    np.testing.assert_allclose(run.last.x, reference(table, until), rtol=0, atol=1e-8)


def test_a_test_particle_that_can_meet_a_planet_gets_a_warning():
    table = bodies([1e-3, 1, 0], [[5, 0], [0, 0], [-6, 0]], [[0, 0.45], [0, 0], [0, -0.3]])
    with pytest.warns(RuntimeWarning, match="'b2' reaches that of 'b0'.*--system regularized"):
        js.io.run(table, 1, every=0.25)


@pytest.mark.parametrize(
    ("masses", "x", "v", "until"),
    [
        ([3, 4, 5], [[1, 3], [-2, -1], [1, -1]], np.zeros((3, 2)), 10),
        ([1, 3e-6, 4e-8], [[0, 0], [1, 0], [1.0026, 0]], [[0, 0], [0, 1], [0, 1.034]], 1),
    ],
    ids=["Burrau's problem", "a moon"],
)
def test_a_few_bodies_get_steps_that_follow_close_approaches(masses, x, v, until):
    table = bodies(masses, x, v)
    run = js.io.run(table, until, every=until / 4)
    assert run.settings.system == "regularized"
    assert run.energy_error < 1e-9
    np.testing.assert_allclose(run.last.x, reference(table, until), rtol=0, atol=1e-7)


@pytest.mark.parametrize(("count", "dt"), [(2, None), (3, None), (3, 0.01)])
def test_a_collision_without_softening_is_caught(count, dt):
    table = bodies([1] * count, [[-1, 0], [1, 0], [50, 0]][:count], np.zeros((count, 2)))
    with pytest.warns(RuntimeWarning, match="two bodies collided.*--softening"):
        js.io.run(table, 4, every=1, dt=dt)


def test_a_softened_pair_falls_through_itself_and_keeps_its_energy():
    table = bodies([1, 1], [[-1, 0], [1, 0]], np.zeros((2, 2)))
    run = js.io.run(table, 4, every=1, softening=0.01)
    assert run.last.x[0, 0] > 0 and run.energy_error < 1e-6


def test_a_cold_collapse_keeps_its_energy_with_leapfrog():
    run = js.io.run(cold_sphere(256), 2, softening=0.05)
    assert (run.settings.system, run.settings.method) == ("nbody", "r2")
    assert run.energy_error < 2e-3
    radius = np.median(np.linalg.norm(run.solution.x, axis=-1), axis=-1)
    free_fall = np.pi / 2 / np.sqrt(2)
    assert run.solution.t[radius.argmin()] == pytest.approx(free_fall, rel=0.15)


def test_planning_for_thousands_of_bodies_needs_no_memory_for_pairs():
    table = cold_sphere(4096)
    tracemalloc.start()
    settings = plan(table, 2.0, softening=0.01)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4096**2 / 4
    assert (settings.method, settings.system) == ("r2", "nbody")
    assert 500 < 2 / settings.dt < 2500


def test_the_choices_follow_a_change_of_units():
    days, years = (plan(js.io.read_inputs("solar-system", u), None) for u in ("au-day", "au-yr"))
    assert (days.system, days.method) == (years.system, years.method) == ("planetary", "aba1064")
    assert days.dt / 365.25 == pytest.approx(years.dt, rel=0.1)
    assert 165 < days.until / 365.25 < 200  # one turn of Neptune


def test_relativity_turns_the_pericentre_as_einstein_found():
    c, e = 299_792.458, 0.5
    speed = np.sqrt((1 + e) / (1 - e)) * c / 1000
    masses, units = np.array([1e-6, 1]) * (c / 1000) ** 2, js.io.Units("km", "s", "gm")
    table = bodies(masses, [[1 - e, 0], [0, 0]], [[0, speed], [0, 0]], units=units)
    with jax.enable_x64(False):
        run = js.io.run(table, 20 * np.pi * 1000 / c, relativity=True)
    x, v = (a[0] - a[1] for a in (run.last.x, run.last.v))
    to_pericentre = np.cross(v, np.cross(x, v)) / masses.sum() - x / np.linalg.norm(x)
    turned = np.arctan2(to_pericentre[1], to_pericentre[0])
    assert turned == pytest.approx(10 * 6 * np.pi * 1e-6 / (1 - e**2), rel=1e-3)
    assert run.energy_error < 1e-8  # Newton's energy alone swings by 3e-5
