import jax
import mpmath
import numpy as np
from scipy.special import gammainc

from jaxsplit.potentials.incomplete_gamma import incomplete_gamma


def test_it_is_right_to_rounding_on_both_sides_of_the_changeover():
    y = np.r_[0, np.geomspace(1e-8, 1e3, 200), 9.999999, 10.0, 1e300]
    s, y = np.meshgrid([0.01, 0.1, 0.6, 1.0, 1.5], y)
    np.testing.assert_allclose(jax.jit(incomplete_gamma)(s, y), gammainc(s, y), rtol=2e-14)


def test_its_derivatives_by_both_arguments_are_right():
    def exact(s, y):
        return mpmath.gammainc(s, 0, y, regularized=True)

    y = np.array([0.1, 9.0, 11.0])
    slopes = jax.jit(jax.vmap(jax.jacfwd(incomplete_gamma, (0, 1)), (None, 0)))(np.float64(0.6), y)
    wanted = [[float(mpmath.diff(exact, (0.6, at), n)) for at in y] for n in ((1, 0), (0, 1))]
    np.testing.assert_allclose(slopes, wanted, rtol=1e-11)
