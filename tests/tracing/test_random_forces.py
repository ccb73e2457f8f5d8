"""Forces drawn at random from JAX's operations keep their values, NaNs and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsplit as js
from jaxsplit.tracing.passes.continuation import continued
from jaxsplit.tracing.passes.powers import with_fast_powers
from jaxsplit.tracing.traced import Traced

MATRIX = np.arange(9.0).reshape(3, 3) / 7 - 0.5
ON_ONE = {
    "norm": lambda a: a / jnp.linalg.norm(a) ** 3,
    "sum**1.5": lambda a: a / (0.25 + jnp.sum(a * a)) ** 1.5,
    "contact": lambda a: jnp.maximum(a, 0) ** 1.5,
    "**2.5": lambda a: abs(a) ** 2.5,
    "**0.3": lambda a: (a + 0.7) ** 0.3,
    "**-0.5": lambda a: (a + 0.9) ** -0.5,
    "**2.0": lambda a: a**2.0,
    "rsqrt": lambda a: lax.rsqrt(1 + a * a),
    "circle": lambda a: jnp.sqrt(a * a * -1.0 + 5.3),
    "log1p": lambda a: jnp.log1p(a * 0.9),
    "arcsin": lambda a: jnp.arcsin(a / 3.3),
    "sin": jnp.sin,
    "tanh": jnp.tanh,
    "floor": lambda a: jnp.floor(a / a[2]),
    "int": lambda a: (a / a[2]).astype("int32").astype(a.dtype),
    "max": lambda a: a * a.max(),
    "roll": lambda a: jnp.roll(a, 1),
    "matrix": lambda a: MATRIX @ a,
    "pad": lambda a: jnp.pad(a[:2], (1, 0), constant_values=0.5),
    "cumsum": jnp.cumsum,
    "softplus": jax.nn.softplus,
    "grad": jax.grad(lambda a: -1 / jnp.sqrt(1 + a @ a)),
    "loop": lambda a: lax.fori_loop(0, 2, lambda i, b: a * jnp.cos(b), a),
}
ON_TWO = {
    "+": jnp.add,
    "*": jnp.multiply,
    "/": lambda a, b: a / (1.5 + jnp.sin(b[0])),
    "dot": lambda a, b: a * (a @ b),
    "bool dot": lambda a, b: a * jnp.dot(a > 0.1, b > -1.1),
    "int8 dot": lambda a, b: (
        a
        * 1e-4
        * jnp.dot(
            (99.9 * jnp.sin(b)).astype("int8"),
            jnp.full(3, 100, "int8"),
            preferred_element_type="int32",
        )
    ),
    "where": lambda a, b: jnp.where(a / a[2] >= 1, a, b),
    "stack": lambda a, b: jnp.stack([a[1], b[2], a[0]]),
    "minimum": jnp.minimum,
    "update": lambda a, b: a.at[1].add(b[0]),
    "branch": lambda a, b: lax.cond(a[0] > 0.1, lambda: a, lambda: b),
}
# Numbers whose products with their own reciprocals fall short of 1.
SHORT = [x for x in np.arange(1, 300) / 100 if x * (1 / x) < 1]
POINTS = np.array([[0.7, -1.3, SHORT[0]], [0.0, 0.4, SHORT[1]], [-0.6, 0.2, 0.3], [0.5, 0.5, 0.5]])
DIRECTION = np.array([0.3, 0.5, -0.8])


def drawn(seed):
    """Each operation comes first in some force, where it meets the chosen points themselves."""
    random, operations = np.random.default_rng(seed), [*ON_ONE, *ON_TWO]
    steps = [operations[seed % len(operations)], *random.choice(operations, 2)]
    partners = [random.integers(i + 1) for i in range(len(steps))]

    def force(x):
        values = [x]
        for name, partner in zip(steps, partners, strict=True):
            a, b = values[-1], values[partner]
            values.append(ON_ONE[name](a) if name in ON_ONE else ON_TWO[name](a, b))
        return values[1] + values[-1]

    return force, steps


def with_slopes(force, x, direction):
    value, pull_back = jax.vjp(force, x)
    return value, jax.jvp(force, (x,), (direction,))[1], pull_back(direction)[0]


def assert_same(found, wanted, steps):
    """Where the plain derivative is not finite, there is no right one to compare with."""
    np.testing.assert_allclose(found[0], wanted[0], rtol=1e-10, atol=1e-12, err_msg=str(steps))
    for a, b in zip(found[1:], wanted[1:], strict=True):
        assert a.dtype == b.dtype
        known = np.isfinite(b).all(-1) & np.isfinite(wanted[0]).all(-1)
        np.testing.assert_allclose(a[known], b[known], rtol=1e-9, atol=1e-11, err_msg=str(steps))


def exactly_compiled(function):
    """The oldest XLA would itself turn the plain force's divisions into products."""
    return jax.jit(function, compiler_options={"xla_disable_hlo_passes": "algsimp"})


def seeds(count, quick):
    return [pytest.param(i, marks=[] if i in quick else pytest.mark.slow) for i in range(count)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", seeds(len(ON_ONE) + len(ON_TWO), quick=(2, 13, 27)))
@pytest.mark.unoptimized
def test_the_passes_keep_a_random_force_singly_in_lanes_and_on_complex_numbers(seed):
    force, steps = drawn(seed)

    def all_ways(points):
        flow = Traced.of(with_fast_powers(force), points[0])
        plain, single = (
            lax.map(lambda x, f=f: with_slopes(f, x, DIRECTION), points) for f in (force, flow)
        )
        lanes = with_slopes(flow, points.T, jnp.tile(DIRECTION[:, None], len(points)))
        # With no imaginary part, a complex method's force must be the real one.
        on_axis = lax.map(continued(force), points + 0j).real
        return plain, single, [a.T for a in lanes], on_axis

    plain, single, lanes, on_axis = jax.device_get(exactly_compiled(all_ways)(POINTS))
    assert_same(single, plain, steps)
    assert_same(lanes, plain, steps)
    defined = ~np.isnan(plain[0]).any(-1)
    assert_same([on_axis[defined]], [plain[0][defined]], steps)
    assert np.isnan(on_axis[~defined]).any(-1).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 13, 28])
@pytest.mark.unoptimized
def test_a_run_with_a_random_force_equals_a_plain_loop(seed):
    force, steps = drawn(seed)

    def plain(x):
        def leapfrog(_, xv):
            x = xv[0] + 0.0625 * xv[1]
            v = xv[1] + 0.125 * force(x)
            return x + 0.0625 * v, v

        return lax.fori_loop(0, 2, leapfrog, (x, 0 * x))[1]

    system, options = js.newtonian(lambda t, x: force(x)), {"dt": 0.125, "method": "r2"}

    def single(x):
        return js.integrate(system, js.State(x, 0 * x), 0.25, **options).v

    def batch(x):
        return js.integrate_batch(system, js.State(x, 0 * x), 0.25, **options).v

    def all_ways(points):
        ways = [
            lax.map(lambda x, f=f: with_slopes(f, x, DIRECTION), points) for f in (plain, single)
        ]
        return *ways, with_slopes(batch, points, jnp.tile(DIRECTION, (len(points), 1)))

    wanted, *found = jax.device_get(exactly_compiled(all_ways)(POINTS))
    reached = np.isfinite(wanted[0]).all(-1)
    assert reached.any()
    for way in found:
        assert np.isnan(way[0][~reached]).all()
        assert_same([a[reached] for a in way], [a[reached] for a in wanted], steps)
