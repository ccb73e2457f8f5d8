"""With no step given, the plainest call is right."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import CIRCLE, gravity, spring
from scipy.integrate import solve_ivp

import jaxsplit as js
from jaxsplit.backends.lowering import native_allowed
from jaxsplit.backends.native import orbits

KEPLER = js.newtonian(gravity, 1.0)
TOLERANCES = 10.0 ** -np.arange(5, 13)
USUAL = ["rkn8", "r4", "sofroniou10", "r4_complex"]
RARE = pytest.mark.slow, pytest.mark.unoptimized


def at_apocentre(e):
    e = np.asarray(e, float)[..., None]
    return js.State((1 + e) * [1, 0], np.sqrt((1 - e) / (1 + e)) * [0, 1])


@pytest.mark.parametrize(
    "method", [m if m in USUAL else pytest.param(m, marks=RARE) for m in js.METHODS]
)
def test_the_error_after_one_turn_is_within_ten_tolerances_and_falls_with_them(method):
    tols = TOLERANCES[:5] if js.METHODS[method].order == 2 else TOLERANCES
    e, tol = (a.ravel() for a in np.meshgrid([0.0, 0.1, 0.5, 0.9], tols))
    start = at_apocentre(e)
    run = js.integrate_batch(KEPLER, start, 2 * np.pi, tol=tol, method=method)
    misses = np.linalg.norm(run.x - start.x, axis=1)
    assert (misses / tol).max() <= 10
    worst = misses.reshape(len(tols), -1).max(1)
    assert (worst[2:] < np.maximum(worst[:-2] / 3, 1e-13)).all()


def test_kepler_orbits_are_right_up_to_the_most_eccentric_and_ignore_their_neighbours():
    e = 1 - np.geomspace(1, 1e-4, 300)
    start = at_apocentre(e)
    run = js.integrate_batch(KEPLER, start, 2 * np.pi)
    np.testing.assert_allclose(run.x, start.x, atol=2e-10, rtol=0)
    assert run.steps[-1] > 5 * run.steps[0] and (run.step_error < 1e-12).all()
    turned = js.integrate_batch(KEPLER, at_apocentre(e[::-1]), 2 * np.pi)
    np.testing.assert_array_equal(turned.x[::-1], run.x)


def moving_star(t, x, gm, place, speed):
    return gravity(t, x - place - speed * t, gm)


def test_units_and_frames_change_the_result_only_by_rounding():
    def run(length=1.0, time=1.0, place=0.0, speed=0.0):
        start, unit = at_apocentre(0.6), length / time
        system = js.newtonian(moving_star, length * unit**2, place, speed)
        start = js.State(start.x * length + place, start.v * unit + speed)
        end = js.integrate(system, start, 10 * time, tol=1e-6)
        return (end.x - place - speed * end.t) / length, end.steps

    x, steps = run()
    for other in run(1.496e11, 5e6), run(1e-10, 1e-15), run(place=100.0), run(speed=50.0):
        np.testing.assert_allclose(other[0], x, atol=2e-9, rtol=0)
        assert other[1] == steps


def driven(t, x, k, push):
    return -k * x + push * jnp.sin(2 * t)


@pytest.mark.parametrize(
    ("x", "v", "k", "push"),
    [([1, 0], [0, 0], 1, 0), ([0, 0], [1, 0], 1, 0), ([0, 0], [0, 0], 1, 1)]
    + [([1, 1e-200], [0, 0], 1, 0), ([0, 0], [0, 0], 1, 0)],
    ids=["at rest", "at the origin", "no force yet", "a tiny component", "nothing moves"],
)
def test_awkward_starts_work(x, v, k, push):
    x, v, t = np.array(x, float), np.array(v, float), 10.0
    end = js.integrate(js.newtonian(driven, float(k), float(push)), js.State(x, v), t)
    exact = x * np.cos(t) + v * np.sin(t) + push * (2 * np.sin(t) - np.sin(2 * t)) / 3
    np.testing.assert_allclose(end.x, exact, atol=1e-11, rtol=0)


@pytest.mark.slow
def test_rounding_in_the_estimate_does_not_shrink_the_steps():
    sky = js.orbits.solar_system()
    found = js.integrate(js.planetary(sky.masses, G=sky.G), sky.state, 3650.0)
    assert found.steps < 600
    wanted = js.integrate(js.nbody(sky.masses, G=sky.G), sky.state, 3650.0, tol=1e-14)
    np.testing.assert_allclose(found.x, wanted.x, rtol=0, atol=1e-10)


def test_the_pleiades_match_the_published_solution(data_file):
    problem = json.loads(data_file("pleiades.json").read_text())
    start = js.State(problem["positions"], problem["velocities"])
    end = js.integrate(js.nbody(problem["masses"]), start, 3.0)
    np.testing.assert_allclose(end.x, problem["reference_positions"], atol=1e-9, rtol=0)


@pytest.mark.slow
def test_the_pythagorean_problem_ends_as_szebehely_and_peters_found():
    import rebound

    masses, x = [3.0, 4.0, 5.0], np.array([[1.0, 3], [-2, -1], [1, -1]])
    run = js.integrate(js.nbody(masses), js.State(x, 0 * x), [30.0, 70.0])
    simulation = rebound.Simulation()
    for m, (a, b) in zip(masses, x, strict=True):
        simulation.add(m=m, x=a, y=b)
    simulation.integrate(30.0)
    np.testing.assert_allclose(run.x[0], [p.xyz[:2] for p in simulation.particles], atol=1e-6)
    # The lightest body leaves into the first quadrant, and the others the other way as a binary.
    assert (run.x[1, 0] > 5).all() and np.linalg.norm(run.x[1, 1] - run.x[1, 2]) < 1.2


@pytest.mark.slow
def test_arenstorfs_orbit_closes_in_the_rotating_frame():
    def force(t, x, v, mu):
        pulls = gravity(t, x + jnp.array([mu, 0]), 1 - mu) + gravity(
            t, x - jnp.array([1 - mu, 0]), mu
        )
        return pulls + x + 2 * jnp.array([v[1], -v[0]])

    start = js.State([0.994, 0.0], [0.0, -2.00158510637908252240537862224])
    end = js.integrate(js.velocity_dependent(force, 0.012277471), start, 17.0652165601579625589)
    np.testing.assert_allclose(end.x, start.x, atol=1e-9, rtol=0)


def pulse(t, x, width, is_square):
    u = (t - 7.3) / width
    return jnp.where(is_square, abs(u) < 0.5, jnp.exp(-np.pi * u * u)) / width + 0 * x


@pytest.mark.parametrize("is_square", [0.0, 1.0])
def test_a_short_pulse_is_met_under_a_longest_step(is_square):
    system = js.newtonian(pulse, 1e-3, is_square)
    end = js.integrate(system, js.State(0.0, 0.0), 10.0, tol=1e-10, dt=1e-3)
    np.testing.assert_allclose([end.x, end.v], [2.7, 1], rtol=1e-8)


@pytest.mark.slow
def test_saved_times_change_no_step_and_a_restart_gives_the_same_bits():
    start, ts = at_apocentre(0.8), np.array([3.0, -2.0, 9.0, 3.0, 0.0, -0.1, 20.0])
    alone, many = js.integrate(KEPLER, start, 20.0), js.integrate(KEPLER, start, ts)
    exact = jax.vmap(lambda t: js.orbits.kepler(1.0, start.x, start.v, t)[0])(ts)
    np.testing.assert_allclose(many.x, exact, atol=1e-10, rtol=0)
    np.testing.assert_array_equal(many.x[-1], alone.x)
    np.testing.assert_array_equal(many.final.x, alone.final.x)
    resumed = js.integrate(KEPLER, js.integrate(KEPLER, start, 7.7).final, 20.0)
    np.testing.assert_array_equal(resumed.x, alone.x)


@pytest.mark.slow
def test_a_batch_in_rounds_saves_its_rows_and_shows_progress(capsys):
    start, ts = at_apocentre(np.linspace(0, 0.95, 300)), np.array([-2, 2, 4]) * np.pi
    for progress in (False, True):
        run = js.integrate_batch(KEPLER, start, ts, save=lambda s: s.x, progress=progress)
        np.testing.assert_allclose(run.saved, np.repeat(start.x[:, None], 3, 1), atol=1e-10)
    assert "100%" in capsys.readouterr().err


def test_float32_has_a_tolerance_of_its_own_and_refuses_one_that_it_cannot_meet():
    start = jax.tree.map(np.float32, at_apocentre(0.5))
    end = js.integrate(KEPLER, start, 2 * np.pi)
    assert end.x.dtype == np.float32 and np.abs(end.x - start.x).max() < 1e-4
    with pytest.raises(ValueError, match="below what float32 can deliver.*float64"):
        js.integrate(KEPLER, start, 1.0, tol=1e-9)
    with pytest.raises(ValueError, match="below what float64 can deliver"):
        js.integrate(KEPLER, CIRCLE, 1.0, tol=1e-17)


@pytest.mark.slow
def test_a_singularity_or_a_nan_ends_that_orbit_alone():
    def force(t, x, edge):
        return gravity(t, x, 1.0) + 0 * jnp.sqrt(edge - t)

    start = js.State(np.array([[1.0, 0]] * 3), np.array([[0, 1.0], [0, 0], [0, 1]]))
    system = js.newtonian(force, np.array([9.0, 9.0, 2.0]))
    with pytest.warns(RuntimeWarning) as caught:
        run = js.integrate_batch(system, start, 5.0, in_axes=(0, 0, None))
    assert run.status.tolist() == [js.Status.DONE, js.Status.STEP_TOO_SMALL, js.Status.NON_FINITE]
    np.testing.assert_allclose(run.final.t[1:], [np.pi / 8**0.5, 2], rtol=1e-9)
    np.testing.assert_allclose(run.x[0], [np.cos(5), np.sin(5)], atol=1e-11)
    assert len(caught) == 2


def test_a_stiff_equation_is_given_up_soon():
    decay = js.first_order(lambda t, x: -1e9 * (x - jnp.cos(t)))
    with pytest.warns(RuntimeWarning, match="stiff"):
        run = js.integrate(decay, js.State(0.0), 100.0)
    assert run.status == js.Status.STIFF and run.steps < 20_000


def swing(p):
    """k, the start's x and t, and two times."""
    return js.integrate(js.newtonian(spring, p[0]), js.State(p[1], 0.0, p[2]), p[3:]).x


def exact_swing(p):
    return p[1] * jnp.cos(p[0] ** 0.5 * (p[3:] - p[2]))


@pytest.mark.parametrize(
    "derivative",
    [jax.jacrev, jax.jacfwd, pytest.param(jax.hessian, marks=pytest.mark.slow)],
)
def test_derivatives_are_right_at_a_rest_point_and_over_many_steps_too(derivative):
    ours, exact = jax.jit(derivative(swing)), jax.jit(derivative(exact_swing))
    for p in [2.0, 1, 0.5, 19, -3], [2.0, 0, 0, 19, 30], [1.0, 1, 0, 1, 3000]:
        wanted = exact(np.array(p))
        np.testing.assert_allclose(ours(np.array(p)), wanted, atol=1e-8 * abs(wanted).max())


@pytest.mark.parametrize("is_native", [True, False])
@pytest.mark.slow
def test_the_memory_of_a_gradient_does_not_depend_on_the_steps(is_native, monkeypatch):
    # XLA plans its own memory, and native code allocates its frames for each thread.
    sources, written = [], orbits.written
    monkeypatch.setattr(orbits, "written", lambda *a: sources.append(written(*a)) or sources[-1])

    def bytes_for(t_end):
        def end(k):
            return js.integrate(js.newtonian(spring, k), js.State(1.0, 0.0), t_end).x

        with native_allowed(is_native):
            gradient = jax.jit(jax.grad(end)).lower(1.0).compile()
        assert gradient(1.0) == pytest.approx(-t_end / 2 * np.sin(t_end), rel=1e-6)
        own = [source.shared_bytes + source.frames * source.frame_bytes for source in sources]
        assert bool(own) == is_native
        sources.clear()
        return gradient.memory_analysis().temp_size_in_bytes + max(own, default=0)

    # The longer run has some 10⁵ steps, whose states alone would be over twice the limit.
    assert bytes_for(10.0) == bytes_for(5e4) < 2e6


def chain(y, xp):
    return xp.concatenate([y[:1] * 0, y[:-1]]) - 2 * y + xp.concatenate([y[1:], y[:1] * 0])


# Of Hull, Enright, Fellen and Sedgwick (1972). Their class D is the Kepler orbits above.
DETEST = {
    "A1": (lambda t, y, xp: -y, [1]),
    "A2": (lambda t, y, xp: -(y**3) / 2, [1]),
    "A3": (lambda t, y, xp: y * xp.cos(t), [1]),
    "A4": (lambda t, y, xp: y / 4 * (1 - y / 20), [1]),
    "A5": (lambda t, y, xp: (y - t) / (y + t), [4]),
    "B1": (lambda t, y, xp: xp.array([2 * y[0] * (1 - y[1]), y[1] * (y[0] - 1)]), [1, 3]),
    "B2": (lambda t, y, xp: xp.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]]) @ y, [2, 0, 1]),
    "B3": (lambda t, y, xp: xp.array([-y[0], y[0] - y[1] ** 2, y[1] ** 2]), [1, 0, 0]),
    "B4": (
        lambda t, y, xp: (
            xp.array([-y[1], y[0], 0])
            + xp.array([-y[0] * y[2], -y[1] * y[2], y[0]]) / xp.sqrt(y[0] ** 2 + y[1] ** 2)
        ),
        [3, 0, 0],
    ),
    "B5": (lambda t, y, xp: xp.array([y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]]), [0, 1, 1]),
    "C3": (lambda t, y, xp: chain(y, xp), [1] + [0] * 9),
    "E1": (
        lambda t, x, v, xp: -v / (t + 1) - (1 - 0.25 / (t + 1) ** 2) * x,
        [0.6713967071418030, 0.09540051444747446],
    ),
    "E2": (lambda t, x, v, xp: (1 - x * x) * v - x, [2, 0]),
    "E3": (lambda t, x, v, xp: x**3 / 6 - x + 2 * xp.sin(2.78535 * t), [0, 0]),
    "E4": (lambda t, x, v, xp: 0.032 - 0.4 * v * v, [30, 0]),
    "E5": (lambda t, x, v, xp: xp.sqrt(1 + v * v) / (25 - t), [0, 0]),
}


@pytest.mark.parametrize(
    "name", [n if n in ("B1", "E2") else pytest.param(n, marks=pytest.mark.slow) for n in DETEST]
)
@pytest.mark.unoptimized
def test_detest_problems_agree_with_scipy(name):
    f, y0 = DETEST[name]
    y0 = np.array(y0, float)
    if name[0] == "E":
        system = js.velocity_dependent(lambda t, x, v: f(t, x, v, jnp))
        end = js.integrate(system, js.State(*y0), 20.0)
        found, rate = [end.x, end.v], lambda t, y: [y[1], f(t, *y, np)]
    else:
        found = js.integrate(js.first_order(lambda t, y: f(t, y, jnp)), js.State(y0), 20.0).x
        rate = lambda t, y: f(t, y, np)  # noqa: E731
    wanted = solve_ivp(rate, (0, 20), y0, "DOP853", rtol=3e-14, atol=1e-20).y[:, -1]
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-10 * abs(wanted).max())
