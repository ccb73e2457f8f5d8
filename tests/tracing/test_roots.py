"""A machine picks one form of the reciprocal root, so both are forced here."""

import jax
import mpmath
import numpy as np
import pytest

from jaxsplit.tracing import roots
from jaxsplit.tracing.passes.continuation import continued

SQUARES = np.geomspace(1e-120, 1e120, 41)


@pytest.fixture(params=[True, False], ids=["rsqrt", "root and division"])
def vectorised(request, monkeypatch):
    monkeypatch.setattr(roots, "rsqrt_is_vectorised", lambda: request.param)
    return request.param


@pytest.fixture
def inverse_root(vectorised):
    # A new function each time, so that JAX does not reuse the trace of the other form.
    return lambda square: roots.inverse_root(square)


def test_value_and_slope_equal_mpmath(inverse_root):
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(inverse_root)))(SQUARES)
    exact = np.array([[mpmath.mpf(s) ** p for s in SQUARES] for p in (-0.5, -1.5)], float)
    np.testing.assert_allclose([value, -2 * slope], exact, rtol=2e-15)


def test_zero_infinity_and_negative_numbers(inverse_root):
    found = jax.jit(inverse_root)(np.array([0.0, np.inf, -1.0]))
    np.testing.assert_array_equal(found, [np.inf, 0.0, np.nan])


def test_it_continues_to_complex_numbers(inverse_root):
    z = np.array([2 + 0.5j, 0.3 - 0.1j])
    np.testing.assert_allclose(jax.jit(continued(inverse_root))(z), z**-0.5, rtol=1e-15)


def test_the_compiler_keeps_the_chosen_form(inverse_root, vectorised):
    compiled = jax.jit(inverse_root).lower(SQUARES).compile().as_text()
    assert (" rsqrt(" in compiled) == vectorised
