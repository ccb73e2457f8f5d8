"""The vector functions against mpmath, and every elementwise rule against XLA at its edges."""

import itertools
import os

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from native_code import in_lanes, outside_steps

SAMPLES = int(os.environ.get("JAXSPLIT_SAMPLES", 150))


def spread(random, dtype, largest=None, signed=True):
    """Over all the exponents up to `largest`, and closely about 1."""
    limits = np.finfo(dtype)
    top = np.log(largest or float(limits.max))
    wide = np.exp(random.uniform(np.log(float(limits.tiny)) + 1, top, SAMPLES))
    usual = np.exp(random.uniform(-4, min(top, 7), 2 * SAMPLES))
    sizes = np.concatenate([wide, usual, 1 - np.exp(random.uniform(-30, 0, SAMPLES))])
    return (sizes * (random.choice([-1, 1], len(sizes)) if signed else 1)).astype(dtype)


def positive(random, dtype):
    return spread(random, dtype, signed=False)


def moderate(random, dtype):
    return spread(random, dtype, 1.01 * np.log(float(np.finfo(dtype).max)))


def within_one(random, dtype):
    return spread(random, dtype, 1.0)


def angles(random, dtype):
    anywhere = spread(random, dtype)
    anywhere[::3] = np.round(np.exp(random.uniform(0, 26, len(anywhere[::3])))) * np.pi / 2
    return anywhere


def base_and_exponent(random, dtype):
    base = positive(random, dtype)
    reach = np.log(float(np.finfo(dtype).max)) * random.choice([1, 0.01], len(base))
    return base, (random.uniform(-1, 1, len(base)) * reach / np.log(base + (base == 1))).astype(
        dtype
    )


def point(random, dtype):
    x = spread(random, dtype, float(np.finfo(dtype).max) / 3600) * 60
    return (x * np.exp(random.uniform(-4, 4, len(x)))).astype(dtype), random.choice(
        [-1, 1], len(x)
    ).astype(dtype) * x


FUNCTIONS = {
    "exp": (lax.exp, mpmath.exp, moderate),
    "exp2": (lax.exp2, lambda x: 2**x, moderate),
    "expm1": (lax.expm1, mpmath.expm1, moderate),
    "logistic": (lax.logistic, lambda x: 1 / (1 + mpmath.exp(-x)), moderate),
    "log": (lax.log, mpmath.log, positive),
    "log1p": (lax.log1p, mpmath.log1p, lambda *a: np.r_[within_one(*a)[::2], positive(*a)[::2]]),
    "pow": (lax.pow, mpmath.power, base_and_exponent),
    "cbrt": (lax.cbrt, lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)), spread),
    "rsqrt": (lax.rsqrt, lambda x: 1 / mpmath.sqrt(x), positive),
    **{name: (getattr(lax, name), getattr(mpmath, name), angles) for name in ("sin", "cos", "tan")},
    **{n: (getattr(lax, n), getattr(mpmath, n), within_one) for n in ("asin", "acos", "atanh")},
    **{n: (getattr(lax, n), getattr(mpmath, n), moderate) for n in ("sinh", "cosh", "tanh")},
    **{name: (getattr(lax, name), getattr(mpmath, name), spread) for name in ("atan", "asinh")},
    "acosh": (lax.acosh, mpmath.acosh, lambda *a: 1 + positive(*a)),
    "atan2": (lax.atan2, mpmath.atan2, point),
}
if hasattr(lax, "log2"):
    FUNCTIONS["log2"] = lax.log2, lambda x: mpmath.log(x, 2), positive


def largest_errors(dtype):
    """In units of the last place, where the true result is a normal number."""
    random, limits = np.random.default_rng(0), np.finfo(dtype)
    inputs = {name: np.atleast_2d(draw(random, dtype)).T for name, (*_, draw) in FUNCTIONS.items()}
    found = in_lanes(lambda rows: {name: FUNCTIONS[name][0](*rows[name]) for name in rows}, inputs)
    errors = {}
    with mpmath.workprec(120):
        for name, (_, exact, _) in FUNCTIONS.items():
            truths = [exact(*map(mpmath.mpf, row.tolist())) for row in inputs[name]]
            errors[name] = np.max([
                float(abs(float(value) - truth) / float(np.spacing(dtype(float(abs(truth))))))
                for value, truth in zip(found[name], truths, strict=True)
                if 2 * float(limits.tiny) < abs(truth) < float(limits.max)
            ])  # fmt: skip
    return errors


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_function_is_within_two_units_in_the_last_place(dtype):
    assert {name: error for name, error in largest_errors(dtype).items() if not error <= 2} == {}


def words(text):
    return text.split()


EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, 2.5, -3.0, 1e-30, 1e30, -1e30]
EDGES += [np.inf, -np.inf, np.nan]
OF_ONE = words("""
    neg abs sign floor ceil round sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic square
    is_finite sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc erf_inv
    lgamma bessel_i0e bessel_i1e
""")
OF_TWO = words("""
    add sub mul div rem pow atan2 max min lt le gt ge eq ne
""")


def assert_as_xla(functions, columns, rtol, run=in_lanes):
    def everything(*values):
        return {name: function(*values) for name, function in functions.items()}

    found, wanted = run(everything, *columns), jax.jit(jax.vmap(everything))(*columns)
    wrong = {}
    for name in functions:
        assert found[name].dtype == wanted[name].dtype
        if found[name].dtype.kind in "biu":
            is_right = found[name] == wanted[name]
        else:
            is_right = np.isclose(found[name], wanted[name], rtol, 0, equal_nan=True)
        if not is_right.all():
            wrong[name] = np.column_stack([*columns, found[name], wanted[name]])[~is_right].tolist()
    assert wrong == {}


def of_first(function):
    return lambda x, _: function(x)


def pairs_of(values, dtype):
    return np.array(list(itertools.product(values, values)), dtype).T


@pytest.mark.parametrize("run", [in_lanes, outside_steps])
@pytest.mark.parametrize(("dtype", "rtol"), [("f8", 1e-13), ("f4", 1e-5)])
def test_at_zero_infinity_and_nan_the_results_are_those_of_jax(dtype, rtol, run):
    functions = {name: of_first(getattr(lax, name)) for name in OF_ONE}
    functions |= {name: getattr(lax, name) for name in OF_TWO}
    functions |= {f"power {n}": lambda x, _, n=n: x**n for n in (-3, 0, 1, 5)}
    functions |= {
        f"as {t}": lambda x, _, t=t: x.astype(t) for t in ("i4", "i8", "u1", "u4", "?", "f4")
    }
    # A zero's sign shows in its reciprocal.
    odd = words("""
        sin tan asin atan sinh tanh asinh atanh expm1 log1p cbrt sqrt neg
    """)
    functions |= {
        f"1 / {name}": lambda x, _, name=name: 1 / lax.optimization_barrier(getattr(lax, name)(x))
        for name in odd
    }
    functions |= {
        "digamma": lambda x, _: lax.digamma(jnp.where(x == 0, 3, x)),  # versions differ at 0
        "lgamma": lambda x, _: lax.lgamma(jnp.where(x == 1, 3, x)),  # XLA may miss its zero
        "clamp": lambda x, y: lax.clamp(y, x, jnp.ones_like(x)),
        "round to even": lambda x, _: jnp.round(x),
        "next after": lambda x, y: lax.nextafter(x, y).view("i" + dtype[1]) * (x + y == x + y),
    }
    assert_as_xla(functions, pairs_of(EDGES, dtype), rtol, run)


def test_the_special_functions_of_two_numbers_are_those_of_jax():
    functions = {
        "igamma": lax.igamma,
        "igammac": lax.igammac,
        "zeta": lambda s, q: lax.zeta(s + 1, q),
        "polygamma": lambda n, x: lax.polygamma(jnp.ceil(n) + (n == 0), x),
        "betainc": lambda a, b: lax.betainc(a, b, 0.3),
    }
    assert_as_xla(functions, pairs_of([-1.5, 0.0, 0.2, 1.0, 2.5, 7.0, np.nan], "f8"), 1e-11)


@pytest.mark.parametrize("dtype", ["i1", "i4", "u4", "i8", "u8"])
def test_integers_wrap_shift_and_divide_by_zero_as_in_jax(dtype):
    limits = np.iinfo(dtype)
    values = {0, 1, 2, 7, limits.bits - 1, limits.bits, 100, limits.max, limits.min}
    names = words("""
        add sub mul div rem max min lt le eq bitwise_and bitwise_or bitwise_xor shift_left
        shift_right_logical shift_right_arithmetic
    """)
    functions = {name: getattr(lax, name) for name in names}
    functions |= {
        name: of_first(getattr(jnp, name))
        for name in ("negative", "abs", "sign", "invert", "bitwise_count")
    }
    functions |= {
        f"as {t}": lambda x, _, t=t: x.astype(t) for t in ("i2", "u8", "i8", "f4", "f8", "?")
    }
    functions["switch"] = lambda x, y: lax.select_n(x % 3, x, y, x + y)
    assert_as_xla(
        functions, pairs_of(sorted(values | ({-1, -7} if limits.min else set())), dtype), 0
    )


@pytest.mark.parametrize(("dtype", "rtol"), [("c16", 1e-13), ("c8", 2e-5)])
def test_complex_functions_are_those_of_jax(dtype, rtol):
    names = words("""
        neg abs sign real imag conj sqrt rsqrt exp exp2 expm1 log log1p logistic square sin cos
        tan asin acos atan sinh cosh tanh asinh acosh atanh
    """)
    functions = {name: of_first(getattr(lax, name)) for name in names}
    functions |= {
        name: getattr(lax, name) for name in ["add", "sub", "mul", "div", "pow", "eq", "ne"]
    }
    functions["inverse cube"] = lambda z, _: z**-3
    parts = pairs_of([-3.0, -0.6, -0.05, 0.1, 0.4, 1.7], "f8")
    numbers = (parts[0] + 1j * parts[1]).astype(dtype)
    assert_as_xla(functions, [numbers, np.roll(numbers, 7)], rtol)
