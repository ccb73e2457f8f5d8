"""Work that is large enough to fill a GPU, or on a CPU a little of it: a batch beside diffrax, and
the direct sum and the tree by their rates."""

import functools

import jax
import numpy as np

import jaxsplit as js
from benchmarks import kepler, peers, tree
from benchmarks.harness import TOLERANCES, Bench


def batch(bench: Bench, count: int) -> None:
    start = kepler.at_pericentre(np.linspace(0, 0.6, count))
    system, on_device = js.newtonian(kepler.force, 1.0), jax.device_put(start)

    def final(tol: float) -> jax.Array:
        return js.integrate_batch(system, on_device, kepler.T_END, tol=tol).x

    def error(x: jax.Array) -> float:
        return np.linalg.norm(np.asarray(x) - start.x, axis=-1).max()

    ours = bench.contender(f"jaxsplit, {count:,} orbits", TOLERANCES, final, error, kepler.ACCURACY)
    work = kepler.force, (1.0,), on_device, kepler.T_END, error, kepler.ACCURACY
    dopri = peers.with_diffrax(bench, *work, chunked=False)
    bench.take_turns()
    bench.faster(ours, dopri, 1)
    bench.rates["Kepler orbits a second"] = count / ours.seconds


def forces(bench: Bench, count: int, tree_tol: float | None, dtype: str) -> None:
    x = js.sample.plummer(count).state.x.astype(dtype)
    call, error = functools.partial(tree.ours, jax.device_put(x)), tree.rms_error(x.astype("f8"))
    name = f"{'tree' if tree_tol else 'direct sum'}, {count:,}, {dtype}"
    timing = bench.contender(name, [tree_tol], call, error, 2 * (tree_tol or 1e-4))
    bench.take_turns()
    unit, work = ("bodies", count) if tree_tol else ("pairs", count**2)
    bench.rates[f"{name}: {unit} a second"] = work / timing.seconds


def run(bench: Bench) -> None:
    scale = 1 if jax.default_backend() == "cpu" else 32
    batch(bench, 1024 * scale * min(scale, 8))
    for dtype in ("float64", "float32"):
        forces(bench, 4096 * scale, None, dtype)
        forces(bench, 32_768 * scale, 1e-3, dtype)
