"""A user's function passes through three rewrites. None may change what it computes."""

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest
from common import assert_close
from jax import lax
from scipy.integrate import solve_ivp

import jaxsplit as js
from jaxsplit.tracing.passes.continuation import continued
from jaxsplit.tracing.passes.powers import with_fast_powers
from jaxsplit.tracing.traced import Traced

MATRIX = np.arange(9.0).reshape(3, 3) / 7 - 0.5
POINT = np.array([0.7, -1.3, 0.4])


def potential(x):
    return -1 / jnp.linalg.norm(x) + jnp.abs(x[1]) ** 3 + jnp.log(jnp.hypot(x[0], x[2]))


FORCES = {
    "slope of tanh and log2": jax.grad(lambda x: jnp.sum(jnp.tanh(x) * jnp.log2(1 + x * x))),
    "norm": lambda x: -x / jnp.linalg.norm(x) ** 3,
    "powers": lambda x: x / jnp.sum(x * x) ** 1.5 + (x @ x) ** -0.5 + x**2.0 + abs(x) ** 0.3,
    "rsqrt": lambda x: x * lax.rsqrt(x @ x) ** 3,
    "keepdims": lambda x: x / jnp.linalg.norm(x, keepdims=True) ** 3.0,
    "abs": lambda x: x * jnp.abs(x) + jnp.sign(x) * jnp.cbrt(x),
    "where": lambda x: jnp.where(x > 0, x**3, jnp.sin(x)),
    "maximum": lambda x: jnp.maximum(x, 0.5) * jnp.minimum(x, 0.0) + jnp.clip(x, -1, 1) * x.max(),
    "hypot": lambda x: x / jnp.hypot(x[0], x[1]),
    "grad": jax.grad(potential),
    "angles": lambda x: x * jnp.arctan2(x[1], -x[0]) + jnp.mod(x, 0.3) + jnp.floor(x),
    "matrices": lambda x: MATRIX @ x + jnp.outer(x, x) @ MATRIX[0] + (x[:, None] * MATRIX).T[1],
    "joins": lambda x: jnp.cross(x, x[::-1]) + jnp.array([x[2], 1.0, x[0]]) + jnp.roll(x, 1) * x,
    "updates": lambda x: x.at[1].add(x[0] ** 2).at[np.array([0, 2])].set(x[:2]) + jnp.cumsum(x),
    "network": lambda x: jax.nn.softplus(MATRIX @ jnp.tanh(x)) + jax.nn.relu(x) + jax.nn.gelu(x),
    "loops": lambda x: lax.fori_loop(0, 3, lambda i, y: x * jnp.cos(abs(y)) + i, x),
    "branches": lambda x: lax.cond(x[0] > 0, lambda: abs(x) * x, lambda: x),
    "einsum": lambda x: jnp.einsum("ij,j", MATRIX, abs(x)) + jnp.polyval(x, x) + jnp.sinc(x),
    "table": lambda x: jnp.interp(x, jnp.linspace(-2, 2, 9), jnp.linspace(-2, 2, 9) ** 3),
}


@pytest.fixture(scope="module")
def rewritten():
    """For each force: its value and slope, also by a complex step; and its values in lanes."""
    direction, lanes = np.array([0.3, 0.5, -0.8]), jnp.stack([POINT, 1.1 * POINT], axis=1)

    def check(force):
        z = continued(force)(POINT + 1e-20j * jnp.asarray(direction))
        flow = Traced.of(with_fast_powers(force), POINT)
        return {
            "real": jax.jvp(force, (lanes[:, 0],), (jnp.asarray(direction),)),
            "complex": (z.real, z.imag * 1e20),
            "vmap": jax.vmap(force, 1, 1)(lanes),
            "lanes": flow(lanes),
        }

    return jax.jit(lambda: {name: check(force) for name, force in FORCES.items()})()


@pytest.mark.parametrize("name", FORCES)
def test_continued_force_is_analytic(rewritten, name):
    assert_close(rewritten[name]["complex"], rewritten[name]["real"], 1e-13)


@pytest.mark.parametrize("name", FORCES)
def test_fast_powers_in_lanes_equal_vmap(rewritten, name):
    assert_close(rewritten[name]["lanes"], rewritten[name]["vmap"], 1e-14)


def test_half_integer_power_leaves_no_pow_in_the_program():
    program = jax.jit(with_fast_powers(lambda x: x / jnp.sum(x * x) ** 1.5)).lower(POINT).as_text()
    assert "sqrt" in program and "power" not in program


def test_complex_method_keeps_its_order_on_forces_that_are_not_analytic_as_written():
    def force(t, x):
        return sum(FORCES[name](x) for name in ("norm", "abs", "where", "hypot")) / 4 - (
            jax.grad(potential)(x) / 4 + jnp.maximum(x, 0.1) * jnp.cos(t)
        )

    compiled, v = jax.jit(force), np.array([0.4, -0.9, 0.6])
    exact = solve_ivp(
        lambda t, y: np.r_[y[3:], compiled(t, y[:3])],
        (0, 0.8),
        np.r_[POINT, v],
        "DOP853",
        rtol=1e-13,
        atol=1e-14,
    ).y[:3, -1]
    system, start = js.newtonian(force), js.State(POINT, v)
    ends = [js.integrate(system, start, 0.8, steps=n, method="r4_complex").x for n in (8, 16)]
    coarse, fine = np.linalg.norm(np.array(ends) - exact, axis=1)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize(
    ("force", "operation"),
    [(jax.scipy.special.erf, "erf"), (jnp.sort, "sort"), (lambda x: (1j * x).imag, "complex")],
)
def test_operation_that_cannot_be_continued_is_refused_by_name(force, operation):
    with pytest.raises(TypeError, match=f"'.*{operation}.*' cannot be continued"):
        js.propagator(js.newtonian(lambda t, x: force(x)), "r4_complex")(
            js.State(POINT, POINT), 0.1
        )


def test_root_of_a_negative_number_stays_nan():
    assert np.isnan(jax.jit(continued(jnp.sqrt))(-1 + 0.01j))
