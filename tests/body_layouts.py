"""Ways of placing bodies that try a tree code, and the comparison with the direct sum."""

import numpy as np

import jaxsplit as js


def _equal(x):
    return x, np.full(len(x), 1 / len(x))


def _disc(n, random, height):
    radius, angle = random.gamma(2, 1, n), random.uniform(0, 2 * np.pi, n)
    return np.c_[radius * np.cos(angle), radius * np.sin(angle), height * random.normal(size=n)]


def _clumps(n, random):
    """Six clumps in each clump, each a sixth as wide, down to single bodies."""
    x = np.zeros((1, 3))
    while len(x) < n:
        x = np.repeat(x, 6, axis=0) + random.normal(size=(6 * len(x), 3)) / len(x)
    return random.permutation(x)[:n]


def _shell(n, random):
    """Light bodies inside a heavy shell, whose pulls on them cancel."""
    x = random.normal(size=(n, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    is_inside = np.arange(n) % 4 == 0
    return np.where(is_inside[:, None], x * random.uniform(0, 0.5, (n, 1)), x), 1e-6**is_inside / n


def _core(n):
    return js.sample.plummer(n).state.x


LAYOUTS = {
    "core": lambda n, random: _equal(_core(n)),
    "cusp": lambda n, random: _equal(js.sample.hernquist(n).state.x),
    "disc": lambda n, random: _equal(_disc(n, random, 0.05)),
    "cube": lambda n, random: _equal(random.uniform(size=(n, 3))),
    "clumps": lambda n, random: _equal(_clumps(n, random)),
    "masses over six decades": lambda n, random: (_core(n), 10 ** random.uniform(-6, 0, n)),
    "a few heavy bodies": lambda n, random: (_core(n), 1e-6 ** (np.arange(n) > 4)),
    "massless bodies": lambda n, random: (_core(n), (np.arange(n) % 3 == 0) / n),
    "plane": lambda n, random: _equal(_disc(n, random, 0)),
    "line": lambda n, random: _equal(random.normal(size=(n, 1)) * [1, 2, 3]),
    "far outlier": lambda n, random: _equal(np.r_[_core(n - 1), [[1e12, 0, 1e11]]]),
    "far from the origin": lambda n, random: _equal(_core(n) + 1e3),
    "shell": _shell,
}


def layout(name, n):
    """A state at rest, and the masses."""
    x, masses = LAYOUTS[name](n, np.random.default_rng(0))
    return js.State(x, 0 * x), masses


def gravity(masses, tree_tol=None, **options):
    """With `n_massive`, one compiled program serves whichever masses are 0."""
    return js.nbody(masses, n_massive=len(masses), tree_tol=tree_tol, **options)


def relative_errors(found, exact):
    """For each body."""
    exact = np.asarray(exact, float)
    return np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def force_errors(state, masses, tree_tol, **options):
    """Each body's relative error, against the direct sum."""
    found = js.accelerations(gravity(masses, tree_tol, **options), state)
    return relative_errors(found, js.accelerations(gravity(masses, **options), state))
