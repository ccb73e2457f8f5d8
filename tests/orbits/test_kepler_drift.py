import jax
import jax.numpy as jnp
import numpy as np

from jaxsplit import orbits
from jaxsplit.orbits.kepler_drift import kepler_increments


@jax.jit
def drift(gm, x, v, dt):
    dx, dv = kepler_increments(gm, x.T, v.T, dt)
    return x + dx.T, v + dv.T


def relative(a, b):
    return np.linalg.norm(np.subtract(a, b), axis=-1) / np.linalg.norm(b, axis=-1)


def test_the_drift_is_kepler_motion_on_short_and_long_arcs():
    rng = np.random.default_rng(0)
    x, v = rng.normal(size=(2, 104, 3))
    dt = rng.choice([-1, 1], 104) * 10 ** rng.uniform(-6, 2, 104)
    x[0], v[0], dt[0] = [0.0196, -0.00447, -0.0006], [-386.4, -20.4, 25.06], 0.1
    error = relative(drift(1.01, x, v, dt), orbits.kepler(1.01, x, v, dt))
    assert error.max() < 1e-11
    assert error[:, abs(dt) < 0.01].max() < 1e-15
    assert error[:, 0].max() < 1e-14


def test_a_drift_that_cannot_be_solved_gives_nan():
    x, v = np.resize([1.0, 0, 0], (104, 3)), np.resize([0, 1.0, 0], (104, 3))
    dt = np.r_[1e6, np.ones(103)]
    assert np.isfinite(drift(1.0, x, v, dt)[0]).all(axis=1).tolist() == [False] + [True] * 103


def test_first_and_second_derivatives_of_the_drift_match_differences():
    def moved(p):
        return jnp.concatenate(drift(p[4], p[None, :2], p[None, 2:4], p[5]), axis=1)[0]

    def with_derivatives(p):
        return moved(p), *jax.jvp(jax.jacrev(moved), (p,), (np.ones(6),))

    at = jax.jit(with_derivatives)
    for p in (
        [1, 0, 0, 1, 1, 0.3],
        [1, 0.2, 0.1, 1.1, 1.2, -9],
        [2, 0, 0, 1, 1, 3],
        [1, 0, -1, 2, 1, 5],
    ):
        p = np.array(p, float)
        _, first, second = at(p)
        slopes = [(at(p + d)[0] - at(p - d)[0]) / 2e-6 for d in 1e-6 * np.eye(6)]
        np.testing.assert_allclose(first, np.stack(slopes, -1), rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(
            second, (at(p + 1e-6)[1] - at(p - 1e-6)[1]) / 2e-6, rtol=1e-6, atol=1e-6
        )
