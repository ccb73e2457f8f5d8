import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxsplit import orbits

ECCENTRICITIES = [0, 1e-9, 0.1, 0.6, 0.99, 1 - 1e-5, 1 - 1e-9, 1, 1 + 1e-9, 1 + 1e-5, 1.5, 30, 1e4]


def exact(gm, x, v, dt):
    """Two-body motion by the classical anomalies, at 60 digits."""
    with mp.workdps(60):
        gm, dt = mp.mpf(gm), mp.mpf(dt)
        x, v = (np.array([mp.mpf(c) for c in u]) for u in (x, v))
        r = mp.sqrt(x @ x)
        a = 1 / (2 / r - v @ v / gm + mp.mpf(10) ** -30)
        sign, (sin, cos) = mp.sign(a), (mp.sin, mp.cos) if a > 0 else (mp.sinh, mp.cosh)
        n, e_cos, e_sin = mp.sqrt(gm / abs(a) ** 3), 1 - r / a, x @ v / mp.sqrt(gm * abs(a))

        def late(w):
            return sign * (w - e_cos * sin(w)) + e_sin * sign * (1 - cos(w)) - n * dt

        low, high = (n * dt - 3, n * dt + 3) if a > 0 else (mp.mpf(-99), mp.mpf(99))
        for _ in range(140):
            w = (low + high) / 2
            low, high = (low, w) if late(w) > 0 else (w, high)
        x1 = (1 - a / r * (1 - cos(w))) * x + (dt - sign * (w - sin(w)) / n) * v
        r1 = mp.sqrt(x1 @ x1)
        v1 = -mp.sqrt(gm * abs(a)) * sin(w) / (r * r1) * x + (1 - a / r1 * (1 - cos(w))) * v
        return np.array([x1, v1], dtype=float)


def on_conic(e, fraction):
    """A state with pericentre distance 1, a fraction of the way round to its far end."""
    true = fraction * np.arccos(-1 / np.maximum(e, 1))
    cos, sin = np.cos(true), np.sin(true)
    tilt = np.array([[0.6, 0.0, 0.8], [0.0, 1.0, 0.0]])
    x = np.stack([cos, sin], -1) * ((1 + e) / (1 + e * cos))[..., None]
    return x @ tilt, np.stack([-sin, e + cos], -1) / np.sqrt(1 + e)[..., None] @ tilt


def relative(a, b):
    return np.linalg.norm(np.asarray(a) - b, axis=-1) / np.linalg.norm(b, axis=-1)


def test_every_conic_matches_sixty_digit_arithmetic():
    rng = np.random.default_rng(0)
    e = np.repeat(ECCENTRICITIES, 8)
    x, v = on_conic(e, rng.uniform(-0.95, 0.95, e.size))
    dt = rng.choice([-1, 1], e.size) * 10 ** rng.uniform(-4, 2, e.size)
    expected = [exact(1.0, *case) for case in zip(x, v, dt, strict=True)]
    assert relative(np.stack(orbits.kepler(1.0, x, v, dt), 1), expected).max() < 3e-13


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 5e-4)])
def test_any_orbit_keeps_its_energy_and_angular_momentum(dtype, tolerance):
    rng = np.random.default_rng(1)
    e = np.concatenate([np.repeat(ECCENTRICITIES, 500), 10 ** rng.uniform(-3, 4, 10_000)])
    x, v = (u.astype(dtype) for u in on_conic(e, rng.uniform(-0.9, 0.9, e.size)))
    dt = (rng.choice([-1, 1], e.size) * 10 ** rng.uniform(-12, 12, e.size)).astype(dtype)
    x1, v1 = orbits.kepler(1.0, x, v, dt)
    assert x1.dtype == v1.dtype == dtype
    x, v, x1, v1 = (np.asarray(u, float) for u in (x, v, x1, v1))
    r, speed, r1, speed1 = (np.linalg.norm(u, axis=-1) for u in (x, v, x1, v1))
    energy_change = (speed1**2 - speed**2) / 2 - 1 / r1 + 1 / r
    assert np.max(np.abs(energy_change) / (speed**2 + 1 / r)) < tolerance
    spin_change = np.linalg.norm(np.cross(x1, v1) - np.cross(x, v), axis=-1)
    assert np.max(spin_change / (r * speed + r1 * speed1 + r1 * speed)) < tolerance


@pytest.mark.parametrize(
    ("gm", "x", "v", "dt", "tolerance"),
    [
        (1.01, [0.0196, -0.00447, -0.0006], [-386.4, -20.4, 25.06], 0.1, 1e-14),
        (1.0, [0.9, 0, 0], [0, (1.1 / 0.9) ** 0.5, 0], 0.991, 1e-15),
        (1.0, [2.0, 0, 0], [0, 1.0, 0], -1e3, 1e-13),
        (1.0, [0.4, 0, 0], [0, 2.0, 0], 2e6 * np.pi + 2, 1e-7),
        (1.0, [-1e6, 1.0, 0], [1.0, 0, 0], 2e6, 1e-9),
        (1.0, [1.0, 0, 0], [0, 0, 0], 1.1, 1e-13),
        (1.0, [1.0, 0, 0], [0, 0, 0], 1.5, 1e-14),
        (1.0, [1.0, 0, 0], [-3.0, 0, 0], 5.0, 1e-14),
        (1.0, [1e-8, 0, 0], [2e4, 0, 0], 5.0, 1e-14),
        (1.327e20, [1.5e11, 0, 0], [0, 3e4, 1e3], 1e7, 1e-14),
    ],
    ids=[
        "fast",
        "e=0.1",
        "parabola",
        "million-periods",
        "distant-flyby",
        "fall",
        "rebound",
        "plunge",
        "escape",
        "SI",
    ],
)
def test_hard_cases_match_sixty_digit_arithmetic(gm, x, v, dt, tolerance):
    result = orbits.kepler(gm, np.array(x, float), np.array(v, float), dt)
    assert relative(result, exact(gm, x, v, dt)).max() < tolerance


@pytest.mark.slow
@pytest.mark.unoptimized
def test_derivatives_match_the_variational_equations_and_differences():
    def moved(p):
        return jnp.concatenate(orbits.kepler(p[4], p[:2], p[2:4], p[5]))

    def rates(t, y):
        (x, v, (gm,)), tangent = np.split(y[:5], [2, 4]), y[5:].reshape(5, 5)
        r, slope = np.linalg.norm(x), np.zeros((5, 5))
        slope[:2, 2:4] = np.eye(2)
        slope[2:4, :2] = gm * (3 * np.outer(x, x) / r**5 - np.eye(2) / r**3)
        slope[2:4, 4] = -x / r**3
        return np.concatenate([v, -gm * x / r**3, [0], (slope @ tangent).ravel()])

    derivatives = jax.jit(lambda p: jax.jvp(jax.jacrev(moved), (p,), (np.ones(6),)))
    circle, turns, parabola = [1, 0, 0, 1, 1, 2], [1, 0.2, 0.1, 1.1, 1.2, -20], [2, 0, 0, 1, 1, 3]
    hyperbola, radial, no_time = [1, 0, -1, 2, 1, 30], [1, 0, 0, 0, 1, 0.5], [1, 0, 0, 1, 1, 0]
    for p in np.array([circle, turns, parabola, hyperbola, radial, no_time], float):
        start = np.concatenate([p[:5], np.eye(5).ravel()])
        end = solve_ivp(rates, (0, p[5]), start, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        first, second = derivatives(p)
        expected = np.column_stack([end[5:].reshape(5, 5)[:4], rates(0, end)[:4]])
        np.testing.assert_allclose(first, expected, rtol=1e-8, atol=1e-8)
        differences = (derivatives(p + 1e-7)[0] - derivatives(p - 1e-7)[0]) / 2e-7
        np.testing.assert_allclose(second, differences, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("gm", "x", "v", "message"),
    [
        (0.0, [1.0, 0.0], [0.0, 1.0], "gm must be positive"),
        (1.0, [0.0, 0.0], [0.0, 1.0], "on the central body"),
        (1.0, [1.0, 0.0], [0.0, 1.0, 0.0], "must both have shape"),
    ],
)
def test_impossible_input_is_refused(gm, x, v, message):
    with pytest.raises(ValueError, match=message):
        orbits.kepler(gm, x, v, 1.0)
