import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerator import lowered_for_gpu

from jaxsplit import orbits
from jaxsplit.orbits.kepler_drift import kepler_increments

COUNT = 104
on_both = pytest.mark.parametrize("platform", ["cpu", "gpu"])


@jax.jit
def drift(gm, x, v, dt):
    dx, dv = kepler_increments(gm, x.T, v.T, dt)
    return x + dx.T, v + dv.T


def relative(a, b):
    return np.linalg.norm(np.subtract(a, b), axis=-1) / np.linalg.norm(b, axis=-1)


@functools.cache
def drift_on(platform, dtype):
    """The compiled drift of `COUNT` orbits."""
    if platform == "cpu":
        return drift
    vectors, times = np.ones((COUNT, 3), dtype), np.ones(COUNT, dtype)
    return jax.jit(lowered_for_gpu(drift, times, vectors, vectors, times).call)


def moved_on(platform, gm, x, v, dt, dtype="float64"):
    operands = (np.asarray(a, dtype) for a in (np.full(COUNT, gm), x, v, dt))
    return np.array(drift_on(platform, dtype)(*operands))


def conics(seed=0):
    """Orbits of any shape; the second quarter nearly parabolas, the third nearly circles."""
    rng, quarter = np.random.default_rng(seed), COUNT // 4
    x, v = rng.normal(size=(2, 4, quarter, 3))
    v[2] = np.cross(x[2], v[2])
    circular = v / np.linalg.norm(v, axis=-1)[..., None] / np.sum(x * x, -1)[..., None] ** 0.25
    nearly = 1 + rng.choice([-1, 1], (quarter, 1)) * 10 ** rng.uniform(-17, -2, (quarter, 1))
    v[1], v[2], v[3] = np.sqrt(2) * nearly * circular[1], nearly * circular[2], 30 * v[3]
    dt = rng.choice([-1, 1], COUNT) * 10 ** rng.uniform(-6, 2, COUNT)
    return x.reshape(-1, 3), v.reshape(-1, 3), dt


@on_both
def test_the_drift_is_kepler_motion_on_short_and_long_arcs(platform):
    x, v, dt = conics()
    x[0], v[0], dt[0] = [0.0196, -0.00447, -0.0006], [-386.4, -20.4, 25.06], 0.1
    gm = np.r_[1.01, np.ones(COUNT - 1)]
    error = relative(moved_on(platform, gm, x, v, dt), orbits.kepler(gm, x, v, dt))
    assert error.max() < 1e-11
    assert error[:, abs(dt) < 0.01].max() < 1e-15
    assert error[:, 0].max() < 1e-14


@on_both
def test_a_drift_through_pericentre_obeys_keplers_equation_as_e_nears_1(platform):
    e, anomalies = 1 - np.geomspace(1, 1e-6, COUNT), np.array([[-2.5], [2.0]])
    b, zero = np.sqrt((1 - e) * (1 + e)), np.zeros((2, COUNT))
    cos, sin = np.cos(anomalies) + zero, np.sin(anomalies) + zero
    x = np.stack([cos - e, b * sin, zero], -1)
    v = np.stack([-sin, b * cos, zero], -1) / (1 - e * cos)[..., None]
    dt = np.diff(anomalies - e * sin, axis=0)[0]
    assert relative(moved_on(platform, 1, x[0], v[0], dt), [x[1], v[1]]).max() < 1e-13


@on_both
def test_an_orbits_last_bits_do_not_depend_on_its_neighbours(platform):
    x, v, dt = conics()
    short = np.where(np.arange(COUNT) % 2, dt, 1e-6)
    among_long, among_short = (moved_on(platform, 1, x, v, times) for times in (dt, short))
    np.testing.assert_array_equal(among_long[:, 1::2], among_short[:, 1::2])


@on_both
def test_a_head_on_fall_gives_nan_to_that_orbit_alone(platform):
    x, v = np.resize([1.0, 0, 0], (COUNT, 3)), np.resize([0, 1.0, 0], (COUNT, 3))
    v[:2] = 0
    dt = np.r_[1.2, np.ones(COUNT - 1)]  # the fall takes 1.11
    assert np.flatnonzero(np.isnan(moved_on(platform, 1, x, v, dt)).any((0, 2))).tolist() == [0]


def test_a_drift_of_very_many_periods_gives_nan_on_a_cpu_and_the_orbit_on_a_gpu():
    x, v = np.resize([1.0, 0, 0], (COUNT, 3)), np.resize([0, 1.0, 0], (COUNT, 3))
    dt = np.r_[1e6, np.ones(COUNT - 1)]
    assert np.flatnonzero(np.isnan(moved_on("cpu", 1, x, v, dt)).any((0, 2))).tolist() == [0]
    wanted = [np.cos(1e6), np.sin(1e6), 0]
    np.testing.assert_allclose(moved_on("gpu", 1, x, v, dt)[0, 0], wanted, atol=1e-9)


@pytest.mark.slow
@on_both
@pytest.mark.parametrize("speed", [1e-7, 1.0, 3e4])
def test_the_drift_in_float32_does_not_depend_on_the_unit_of_time(platform, speed):
    x, v, dt = conics()
    dt = np.clip(dt, -1, 1)
    found = moved_on(platform, speed**2, x, v * speed, dt / speed, "float32")
    assert relative([found[0], found[1] / speed], orbits.kepler(1.0, x, v, dt)).max() < 2e-5


@pytest.mark.slow
@on_both
def test_a_complex_drift_continues_the_circle_and_can_be_undone(platform):
    x, v = np.resize([1.0, 0, 0], (COUNT, 3)), np.resize([0, 1.0, 0], (COUNT, 3))
    dt = np.geomspace(1e-5, 5, COUNT) * (1 + 0.4j)
    found = moved_on(platform, 1, x, v, dt, "complex128")
    assert relative(found[0], np.stack([np.cos(dt), np.sin(dt), 0 * dt], -1)).max() < 1e-14
    assert relative(moved_on(platform, 1, *found, -dt, "complex128"), [x, v]).max() < 1e-11


def test_on_a_gpu_the_drift_and_its_gradient_hold_no_loop_or_branch():
    x, v, dt = conics()
    gradient = jax.grad(lambda *args: drift(1.0, *args)[0].sum())
    assert not re.findall(
        r"stablehlo.(while|case|if)", lowered_for_gpu(gradient, x, v, dt).mlir_module()
    )


@pytest.mark.slow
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
