"""Bodies that touch merge or stop the run, and those that go too far leave it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_close
from scipy.integrate import solve_ivp
from scipy.spatial.distance import pdist

import jaxsplit as js

# A star, two planets that meet near t = 0.6, and a test particle that leaves.
MASSES, RADII = np.array([1.0, 2e-3, 1e-3, 0.0]), np.array([0.01, 0.004, 0.003, 0.0])
X = np.array([[0, 0, 0], [1, 0, 0], [1.05, 0.01, 0.002], [0, 2, 0.0]])
V = np.array([[0, 0, 0], [0, 1, 0], [-0.04, 0.96, 0], [0.3, 2, 0.0]])
START, TIMES, LIMIT = js.State(X, V), np.array([0.1, 1.0, 3.0]), 5.0


def merging(masses=MASSES, radii=RADII, make=js.nbody, limit=LIMIT, **options):
    options = {"collisions": "merge", "max_distance": limit, "n_massive": 3} | options
    return make(masses, radii=radii, **options)


def by_scipy(masses=MASSES, radii=RADII, x=X, v=V, drag=0.0):
    """The time at which bodies 1 and 2 touch, and the positions of the rest at the last time."""

    def rates(t, y, m):
        x, v = y.reshape(2, -1, 3)
        apart = x[None] - x[:, None]
        cubes = (np.sum(apart**2, -1) + np.eye(len(m))) ** 1.5
        return np.r_[v, np.einsum("j,ijk->ik", m, apart / cubes[..., None]) - drag * v].ravel()

    def gap(t, y, m):
        return np.linalg.norm(y[3:6] - y[6:9]) - radii[1] - radii[2]

    gap.terminal, tight = True, {"method": "DOP853", "rtol": 3e-14, "atol": 1e-15}
    y = np.r_[x[:3], v[:3]].ravel()
    before = solve_ivp(rates, (0, 3), y, args=(masses[:3],), events=gap, **tight)
    y, joined = before.y[:, -1].reshape(2, 3, 3), masses[1] + masses[2]
    y = np.stack([y[:, 0], masses[1:3] @ y[:, 1:] / joined], 1).ravel()
    after = solve_ivp(rates, (before.t[-1], 3), y, args=(np.r_[masses[0], joined],), **tight)
    return before.t[-1], after.y[:6, -1].reshape(2, 3)


@pytest.fixture(scope="module")
def run():
    return js.integrate(merging(), START, TIMES)


@pytest.mark.slow
def test_two_planets_merge_when_and_where_they_should(run):
    t, x = by_scipy()
    assert run.ok.all()
    assert run.status == js.Status.DONE
    assert run.fates.t[2] == pytest.approx(t, abs=1e-11)
    np.testing.assert_allclose(run.x[-1, :2], x, atol=1e-10)
    assert run.fates.partner.tolist() == [-1, -1, 1, -1]
    assert run.fates.escaped.tolist() == [False, False, False, True]
    assert np.isnan(run.fates.t[:2]).all()
    np.testing.assert_allclose(run.masses, [MASSES, [1, 3e-3, 0, 0], [1, 3e-3, 0, 0]], rtol=1e-15)
    np.testing.assert_array_equal(np.isnan(run.x).all(-1), TIMES[:, None] > run.fates.t)


@pytest.mark.slow
def test_momentum_is_kept_and_the_energy_that_is_lost_is_told(run):
    system = merging()
    assert_close(js.momentum(system, run), np.tile(MASSES @ V, (3, 1)), 1e-12)
    lost = (TIMES[:, None] > run.fates.t) @ run.fates.energy
    assert abs(lost[-1]) > 1e-6
    np.testing.assert_allclose(js.energy(system, run) + lost, js.energy(system, START), rtol=1e-11)
    for last in (run.final, run.state(-1)):
        assert_close(js.energy(system, last), js.energy(system, run)[-1], 1e-11)


@pytest.mark.slow
def test_a_run_goes_on_from_final_or_from_a_row_with_its_fates(run):
    first = js.integrate(merging(), START, [0.1, 0.5, 1.0])
    for state in (first.final, first.state(-1)):
        rest = js.integrate(merging(), state, [1.0, 2.0, 3.0])
        np.testing.assert_allclose(rest.x[-1], run.x[-1], atol=1e-10)
        np.testing.assert_allclose(rest.masses[-1], run.masses[-1], rtol=1e-15)
        np.testing.assert_allclose(rest.fates.t, run.fates.t, atol=1e-10)


@pytest.mark.slow
def test_without_particles_a_resumed_run_has_the_same_bits():
    system = js.nbody(MASSES[:3], radii=RADII[:3], collisions="merge")
    start = js.State(X[:3], V[:3])
    whole, first = (js.integrate(system, start, t) for t in (3.0, 1.0))
    np.testing.assert_array_equal(js.integrate(system, first.final, 3.0).x, whole.x)

    # Another system starts afresh from the same state, with the merged body's mass as it has it.
    heavier = js.nbody(MASSES[:3] * [1, 1, 5], radii=RADII[:3], collisions="merge")
    np.testing.assert_allclose(js.integrate(heavier, first.final, 3.0).masses, [1, 7e-3, 0])


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_run_that_has_stopped_on_a_contact_goes_on_with_a_merger():
    stops, merges = (js.nbody([1e-30] * 2, radii=1e-3, collisions=c) for c in ("stop", "merge"))
    options = {"dt": 1.0, "method": "r2", "check": False}
    first = js.integrate(stops, js.State([[0, 0], [-7.3, 0]], [[0, 0], [100, 0]]), 1.0, **options)
    assert first.status == js.Status.COLLISION
    rest = js.integrate(merges, first.final, 1.0, **options)
    np.testing.assert_allclose(rest.x[0], [50 - 3.65, 0], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"dt": 1.0, "method": "r2", "check": False}])
def test_a_fast_body_cannot_pass_through_another(options):
    system = js.nbody([1e-30, 1e-30], radii=1e-3)
    start = js.State([[0, 0], [-7.3, 0.0012]], [[0, 0], [100.0, 0]])
    run = js.integrate(system, start, [0.05, 1.0], **options)
    assert run.status == js.Status.COLLISION
    assert run.ok.tolist() == [True, False]
    assert run.fates.partner.tolist() == [1, 0]
    np.testing.assert_allclose(run.fates.t, (7.3 - 0.0016) / 100, rtol=1e-13)
    for miss, status in ((0.002 * (1 - 1e-6), "COLLISION"), (0.002 * (1 + 1e-6), "DONE")):
        grazing = start.replace(x=[[0, 0], [-7.3, miss]])
        assert js.integrate(system, grazing, [0.05, 1.0], **options).status.name == status


@pytest.mark.parametrize(
    ("x", "v", "times", "partners"),
    [
        # Two pairs at one instant, and at two within one step.
        ([-9, -5, 5, 9], [1, 0, 0, -1], [np.nan, 2, np.nan, 2], [-1, 0, -1, 2]),
        ([-9, -5, 5, 9.5], [1, 0, 0, -1], [np.nan, 2, np.nan, 2.5], [-1, 0, -1, 2]),
        # Bodies that overlap at the start, and in one place.
        ([0, 0, 1.5, 20], [0, 0, 0, 0], [np.nan, 0, 0, np.nan], [-1, 0, 0, -1]),
        # The merged body has the volume of both, so it is met sooner.
        ([0, 0, 5, 20], [0, 0, -1, 0], [np.nan, 0, 4 - 2 ** (1 / 3), np.nan], [-1, 0, 0, -1]),
        # A chain: the merged body reaches a third at once.
        ([-3, 3, 2.1j, 20], [1, -1, 0, 0], [np.nan, 2, 2, np.nan], [-1, 0, 0, -1]),
    ],
)
def test_balls_without_gravity_merge_as_geometry_says(x, v, times, partners):
    system = js.nbody(np.full(4, 1e-30), radii=1.0, collisions="merge")
    start = js.State(*(np.stack([np.real(u), np.imag(u)], -1).astype(float) for u in (x, v)))
    run = js.integrate(system, start, 3.0, dt=10.0, method="r2", check=False)
    assert run.ok
    np.testing.assert_allclose(run.fates.t, times, atol=1e-12)
    assert run.fates.partner.tolist() == partners
    np.testing.assert_allclose(1e30 * js.momentum(system, run), start.v.sum(0), atol=1e-12)


def outcome(numbers, make=js.nbody, drag=None):
    masses, radii, x, v = numbers
    extra = None if drag is None else js.forces.linear_drag(drag)
    run = js.integrate(merging(masses, radii, make, extra=extra), js.State(x, v), 3.0)
    return jnp.append(run.x[:2], run.fates.t[2])


NUMBERS = MASSES, RADII, X, V
NUDGE = tuple(
    scale * np.random.default_rng(0).normal(size=a.shape)
    for a, scale in zip(NUMBERS, (MASSES, RADII, 0.01, 0.01), strict=True)
)


def differences(drag=0.0, h=1e-4):
    """The first and second derivatives of the outcome along the nudge."""
    ends = [
        by_scipy(*(a + k * h * d for a, d in zip(NUMBERS, NUDGE, strict=True)), drag)
        for k in (-2, -1, 0, 1, 2)
    ]
    values = np.array([np.append(x, t) for t, x in ends])
    return [1, -8, 0, 8, -1] @ values / (12 * h), [-1, 16, -30, 16, -1] @ values / (12 * h * h)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_the_gradient_through_a_merger_includes_the_shift_in_its_time():
    weights = np.arange(1.0, 8.0)
    gradient = jax.grad(lambda numbers: weights @ outcome(numbers))(NUMBERS)
    along = sum(np.vdot(g, d) for g, d in zip(gradient, NUDGE, strict=True))
    assert along == pytest.approx(weights @ differences()[0], rel=1e-6)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_planetary_merges_alike_with_drag_and_in_forward_mode():
    value, slope = jax.jvp(lambda a: outcome(a, js.planetary, 0.01), (NUMBERS,), (NUDGE,))
    t, x = by_scipy(drag=0.01)
    np.testing.assert_allclose(value, np.append(x, t), atol=1e-10)
    assert_close(slope, differences(0.01)[0], 1e-6)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_second_derivatives_pass_through_a_merger():
    def along(s):
        return outcome(tuple(a + s * d for a, d in zip(NUMBERS, NUDGE, strict=True)))

    assert_close(jax.jacfwd(jax.jacfwd(along))(0.0), differences(h=2e-3)[1], 1e-4)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_each_system_of_a_batch_has_its_own_fates_in_float32():
    radii = np.float32([RADII, RADII / 1000 + [0, 0.006, 0, 0]])
    start = js.State(np.float32(X), np.float32(V))
    batch = jax.jit(jax.vmap(lambda r: js.integrate(merging(radii=r), start, TIMES)))(radii)
    assert batch.x.dtype == np.float32
    np.testing.assert_allclose(batch.fates.t[:, 2], [by_scipy(radii=r)[0] for r in radii], 1e-4)
    np.testing.assert_allclose(js.momentum(merging(), batch)[:, -1], [MASSES @ V] * 2, atol=1e-7)


def disc(count, seed=1):
    random = np.random.default_rng(seed)
    masses = np.r_[1.0, np.full(count, 1e-6)]
    angles = {
        name: random.uniform(0, 2 * np.pi, count) for name in ("node", "peri", "mean_anomaly")
    }
    a, e = np.sort(random.uniform(1, 1.2, count)), random.uniform(0, 0.05, count)
    return masses, js.orbits.from_planets(masses, a=a, e=e, inc=e / 10, **angles)


@pytest.mark.slow
def test_a_disc_merges_as_in_rebound():
    rebound = pytest.importorskip("rebound")
    # REBOUND leaves an overlap alone while it widens, so this disc has none at the start.
    masses, start = disc(30, seed=4)
    run = js.integrate(js.planetary(masses, radii=0.008, collisions="merge"), start, 12.0)
    simulation = rebound.Simulation()
    for m, (x, y, z), (vx, vy, vz) in zip(masses, *map(np.array, (start.x, start.v)), strict=True):
        simulation.add(m=m, r=0.008, x=x, y=y, z=z, vx=vx, vy=vy, vz=vz)
    simulation.collision, simulation.collision_resolve = "direct", "merge"
    # REBOUND looks for contact only between steps, so they shrink as the closest pair nears it.
    while simulation.t < 12 - 1e-9:
        simulation.serialize_particle_data(xyz=(x := np.empty((simulation.N, 3))))
        radii = np.array([p.r for p in simulation.particles])
        gaps = pdist(x) - (radii + radii[:, None])[np.triu_indices(len(x), 1)]
        simulation.integrate(min(simulation.t + np.clip(abs(gaps).min() / 0.3, 1e-6, 0.01), 12))
    theirs = np.array([[p.m, *p.xyz] for p in simulation.particles])
    ours = np.c_[run.masses, run.x][run.masses > 0]
    assert len(ours) == len(theirs) <= 27
    theirs = theirs[np.linalg.norm(ours[:, None, 1:] - theirs[:, 1:], axis=-1).argmin(1)]
    np.testing.assert_allclose(ours[:, 0], theirs[:, 0], rtol=1e-14)
    np.testing.assert_allclose(ours[:, 1:], theirs[:, 1:], atol=1e-7)


@pytest.mark.slow
def test_a_growing_disc_keeps_mass_momentum_and_its_account_of_energy():
    masses, start = disc(300)
    system, ts = js.nbody(masses, radii=0.004, collisions="merge"), np.linspace(0, 12, 7)
    run = js.integrate(system, start, ts)
    assert run.ok.all()
    assert np.count_nonzero(run.fates.t > 0) > 50
    np.testing.assert_allclose(
        [math.fsum(row) for row in np.asarray(run.masses)], math.fsum(masses), rtol=1e-15
    )
    np.testing.assert_allclose(js.momentum(system, run), 0, atol=1e-17)
    lost = (ts[:, None] >= run.fates.t) @ run.fates.energy
    np.testing.assert_allclose(js.energy(system, run) + lost, js.energy(system, start), rtol=1e-11)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.nbody([1, 1], collisions="merge"), "give radii="),
        (lambda: js.planetary([1, 1], radii=1, collisions="bounce"), "'stop' or 'merge'"),
        (lambda: js.nbody([1, 1], radii=[1, -1]), "radii must be"),
        (lambda: js.nbody([1, 1], max_distance=0), "max_distance must be"),
        (lambda: js.nbody([1, 1], radii=1, tree_tol=1e-3), "tree_tol cannot"),
        (lambda: js.integrate(merging(radii=[1, 1]), START, 1.0), "one for each"),
        (lambda: js.integrate(merging(), START, [-1.0, 1.0, 2.0]), "both sides"),
        (lambda: js.integrate(merging(), js.State(X * np.nan, V), TIMES), "Solution.final"),
        (lambda: js.propagator(merging()), "can vanish"),
        (lambda: js.megno(merging(), START, 1.0), "can vanish"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
