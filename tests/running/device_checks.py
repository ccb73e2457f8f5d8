"""Checks that need several devices, and so a process of their own: see test_devices.py.

    JAX_NUM_CPU_DEVICES=4 PYTHONPATH=.:tests python tests/running/device_checks.py [CHECK ...]

Without names it runs them all, the slow ones too. Each prints one line of JSON.
"""

import contextlib
import io
import json
import sys
import time
import traceback
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import assert_close, gravity
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxsplit as js

jax.config.update("jax_enable_x64", True)

CHECKS = {}
R2 = {"method": "r2"}
SPLIT = PartitionSpec("mine")


def check(function):
    CHECKS[function.__name__] = function
    return function


def spread_of(tree):
    return {len(a.sharding.device_set) for a in jax.tree.leaves(tree) if isinstance(a, jax.Array)}


def on_one_device(function, *args):
    with jax.default_device(jax.local_devices()[0]):
        result = function(*args)
    assert spread_of(result) == {1}
    return jax.device_get(result)


def assert_same(found, wanted, rtol=1e-11):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=0, atol=rtol * np.nanmax(np.abs(b * 1.0)))


def agrees(function, *args, rtol=1e-11):
    """The result on all devices, which must really have used them, and equal that on one."""
    found = function(*args)
    assert jax.device_count() in spread_of(found)
    assert_same(found, on_one_device(function, *args), rtol)
    return jax.device_get(found)


def orbits(count, dtype=float):
    random = np.random.default_rng(count)
    x, v = np.eye(2)[:, None] + 0.1 * random.uniform(-1, 1, (2, count, 2))
    return js.State(x.astype(dtype), v.astype(dtype))


def kepler(gm=1.0):
    return js.newtonian(gravity, gm)


def cluster(count=1027):
    random = np.random.default_rng(0)
    x, v = random.normal(size=(2, count, 3))
    return random.uniform(0.5, 1.5, count) / count, x, 0.3 * v


def both_modes(function, *args):
    """The result, the gradient of a scalar made from it, and a forward derivative of that."""

    def loss(*args):
        result = function(*args)
        return jnp.sum(jnp.sin(result)), result

    ways = tuple(np.cos(np.arange(np.size(a))).reshape(np.shape(a)) * a for a in args)
    gradient, result = agrees(jax.jit(jax.grad(loss, range(len(args)), has_aux=True)), *args)
    slope = jax.jit(lambda *args: jax.jvp(loss, args, ways, has_aux=True)[1])(*args)
    wanted = sum(np.vdot(g, way) for g, way in zip(gradient, ways, strict=True))
    assert_close(np.asarray(slope), wanted, 1e-10)
    return result


@check
def batches_of_sizes_that_do_not_divide():
    def run(start):
        return js.integrate_batch(kepler(), start, [1.0, -0.5], dt=0.1, **R2)

    start = orbits(1001)
    whole = agrees(run, start)
    for count in (1, 3, 5):
        part = run(js.State(start.x[:count], start.v[:count]))
        assert_same(part, jax.tree.map(lambda a, count=count: a[:count], whole))


@check
def float32_batch_with_its_own_parameters_times_and_steps_and_a_failure():
    each = np.linspace(0.8, 1.2, 5)
    start = orbits(5, "float32")
    start.x[2] = start.v[2] = 0

    def run():
        system, options = kepler(each), {"dt": each / 10, "save": lambda s: s.x @ s.v, **R2}
        return js.integrate_batch(system, start, each, in_axes=(0, 0, 0), **options)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = agrees(run, rtol=1e-5)
    assert "1 of 5 orbits, first orbit 2" in str(caught[0].message)
    assert found.ok.tolist() == [True, True, False, True, True]
    assert found.saved.dtype == found.final.x.dtype == np.float32


@check
def batch_with_a_tolerance_and_its_gradient():
    def run(gm):
        return js.integrate_batch(kepler(gm), orbits(601), [2.0, -1.0], tol=1e-9).x

    agrees(run, 1.0)
    agrees(jax.grad(lambda gm: run(gm).sum()), 1.0)


@check
def regularized_batch():
    system = js.regularized(well(1.0))
    dt = np.array([0.1, 0.03, 0.2, 0.05, 0.07])
    assert agrees(lambda: js.integrate_batch(system, orbits(5), 2.0, dt=dt, **R2)).ok.all()


@check
def batch_resumes_to_the_same_bits_and_shows_progress():
    def run(start, t, **more):
        return js.integrate_batch(kepler(), start, t, dt=0.1, **R2, **more)

    with contextlib.redirect_stderr(io.StringIO()) as shown:
        half = run(orbits(5), 1.03, progress=True)
    assert "100%" in shown.getvalue()
    assert shown.getvalue().count("\n") == 1, shown.getvalue()
    np.testing.assert_array_equal(run(half.final, 2.0).x, run(orbits(5), 2.0).x)


@check
def batch_derivatives_by_shared_and_batched_numbers():
    def ends(gm, x):
        return js.integrate_batch(kepler(gm), js.State(x, orbits(5).v), 1.0, dt=0.1, **R2).x

    both_modes(ends, np.float64(1.1), orbits(5).x)


@check
def batch_gradient_by_batched_parameters_outside_jit():
    def loss(gm):
        ends = js.integrate_batch(kepler(gm), orbits(5), 1.0, dt=0.1, in_axes=(0, 0, None), **R2)
        return ends.x.sum()

    gm = np.linspace(0.9, 1.1, 5)
    gradient = agrees(jax.grad(loss), gm)
    assert_same(jax.jacfwd(loss)(gm), gradient)
    if jax.process_count() == 1:
        placed = jax.grad(loss)(jax.device_put(gm, jax.devices()[1]))
        assert placed.devices() == {jax.devices()[1]}
        assert_same(placed, gradient)


@check
def inputs_that_are_placed_already():
    def run(start):
        return js.integrate_batch(kepler(), start, 1.0, dt=0.1, **R2).x

    devices = jax.devices()
    alone = run(jax.device_put(orbits(8), devices[2]))
    assert alone.devices() == {devices[2]}
    backwards = Mesh(np.array(devices[::-1]), ("mine",))
    for mesh in (backwards, jax.make_mesh((len(devices),), ("mine",))):
        x, v = jax.device_put((orbits(8).x, orbits(8).v), NamedSharding(mesh, SPLIT))
        found = run(js.State(x, v))
        assert spread_of(found) == {len(devices)}
        assert_same(found, alone)
    with np.testing.assert_raises_regex(ValueError, "explicit mesh axes"):
        jax.jit(run)(js.State(x, v))


@check
def nbody_from_a_start_that_is_split_already():
    masses, x, v = cluster(1028)
    split = NamedSharding(jax.make_mesh((jax.device_count(),), ("mine",)), SPLIT)

    def run(x, v):
        return js.integrate(js.nbody(masses, softening=0.05), js.State(x, v), 0.02, dt=0.01, **R2)

    assert_same(run(*jax.device_put((x, v), split)), on_one_device(run, x, v))


@check
def nbody_derivatives_by_masses_and_start():
    masses, x, v = cluster()

    def ends(masses, x):
        system = js.nbody(masses, softening=0.05)
        return js.integrate(system, js.State(x, v), 0.02, dt=0.01, adjoint="reversible", **R2).x

    both_modes(ends, masses, x)


@check
def nbody_with_test_particles_collides_and_has_energy():
    masses, x, v = cluster(2051)
    masses[513:] = 0
    x[-1], v[-1] = x[0] + [0.0025, 0, 0], v[0] - [0.1, 0, 0]
    system = js.nbody(masses, softening=0.05, min_distance=1e-3)

    def run():
        solution = js.integrate(system, js.State(x, v), [0.01, 0.04], dt=0.01, **R2)
        assert solution.status is js.Status.COLLISION
        return solution, js.energy(system, solution)

    solution, energy = agrees(run)
    assert solution.ok.tolist() == [True, False]
    places, speeds, m = solution.x[0, :513], solution.v[0, :513], masses[:513]
    inverse = (np.sum((places[:, None] - places) ** 2, axis=-1) + 0.05**2) ** -0.5
    wanted = (m @ np.sum(speeds**2, axis=-1) - m @ (inverse * (1 - np.eye(513))) @ m) / 2
    assert_close(energy[0], wanted, 1e-12)


@check
def nbody_default_gradient_outside_jit_and_resume():
    masses, x, v = cluster()

    def run(masses, start, t):
        return js.integrate(js.nbody(masses, softening=0.05), start, t, dt=0.01, **R2)

    agrees(jax.grad(lambda masses: run(masses, js.State(x, v), 0.02).x.var()), masses)
    resumed = run(masses, run(masses, js.State(x, v), 0.015).final, 0.03)
    np.testing.assert_array_equal(resumed.x, run(masses, js.State(x, v), 0.03).x)


@check
def float32_nbody_under_vmap_with_a_gradient_from_checkpoints():
    masses, x, v = (a.astype("float32") for a in cluster())

    def size(masses):
        system, options = js.nbody(masses, softening=0.05), {"adjoint": "checkpoint", **R2}
        return js.integrate(system, js.State(x, v), 0.03, dt=0.01, **options).v.var()

    found = agrees(jax.jit(jax.vmap(jax.grad(size))), np.stack([masses, 2 * masses]), rtol=1e-4)
    assert found.dtype == np.float32


@check
def planetary_derivatives_by_masses_and_start():
    count = 1027
    radius, angle = np.linspace(1, 5, count), 2.4 * np.arange(count)
    x = np.stack([np.cos(angle), np.sin(angle)], 1) * radius[:, None]
    v = x[:, ::-1] * [-1, 1] / radius[:, None] ** 1.5
    masses = np.full(count, 1e-7)
    masses[0], x[0], v[0] = 1, 0, 0

    def ends(masses, x):
        return js.integrate(js.planetary(masses), js.State(x, v), 0.1, dt=0.05, **R2).x

    both_modes(ends, masses, x)


def in_own_shard_map(one, *, gradient=False):
    """`one(gm, x, v)` for a shared gm and an orbit on each device, against a plain `vmap`."""
    start, mesh = orbits(jax.device_count()), Mesh(np.array(jax.devices()), ("mine",))

    def share(gm, x, v):
        return jax.tree.map(lambda a: a[None], one(gm, x[0], v[0]))

    def finished(many):
        if gradient:
            return jax.jit(jax.grad(lambda *args: jnp.sin(many(*args)).sum(), (0, 1)))
        return jax.jit(many)

    specs = {"in_specs": (PartitionSpec(), SPLIT, SPLIT), "out_specs": SPLIT}
    args = np.float64(1.1), start.x, start.v
    found = finished(jax.shard_map(share, mesh=mesh, **specs))(*args)
    assert_same(found, on_one_device(finished(jax.vmap(one, (None, 0, 0))), *args))


def end_of(system, x, v, **options):
    return js.integrate(system, js.State(x, v), 1.0, dt=0.1, **{**R2, **options}).x


def well(gm):
    return js.conservative(lambda t, x: -gm / jnp.linalg.norm(x))


def binary(gm, x, v, make=js.nbody):
    return end_of(make(gm * jnp.array([1, 0.1])), jnp.stack([0 * x, x]), jnp.stack([0 * v, v]))


def crowd(gm, x, v):
    masses, places, speeds = cluster(40)
    system = js.nbody(gm * masses, softening=0.1, min_distance=1e-4)
    return end_of(system, places * x[0], speeds * v[1])


def first_crossing(gm, x, v):
    found = js.crossings(
        kepler(gm), js.State(x, v), 4.0, lambda s: s.x[0], max_count=2, dt=0.1, **R2
    )
    return found.t[0]


def under_vmap(gm, x, v):
    return jax.vmap(lambda k: end_of(well(gm * k), x, v))(jnp.array([0.9, 1.0, 1.1]))


def with_a_loop(gm, x, v):
    def force(t, x, gm):
        return jax.lax.fori_loop(0, 2, lambda _, total: total - gm * x, 0 * x)

    return end_of(js.newtonian(force, gm), x, v)


INSIDE = {
    "shared_closed_over": lambda gm, x, v: end_of(well(gm), x, v),
    "force_with_a_loop": with_a_loop,
    "newtonian": lambda gm, x, v: end_of(kepler(gm), x, v),
    "closed_over": lambda gm, x, v: end_of(well(gm * x[0]), x, v),
    "vmap": under_vmap,
    "grad": lambda gm, x, v: jax.grad(lambda x: end_of(well(gm), x, v)[0])(x),
    "regularized": lambda gm, x, v: end_of(js.regularized(well(gm)), x, v),
    "crossings": first_crossing,
    "binary": binary,
    "nbody": crowd,
    "planetary": lambda gm, x, v: binary(gm, x, v, js.planetary),
}
for _name, _one in INSIDE.items():
    CHECKS[f"own_shard_map_of_{_name}"] = lambda one=_one: in_own_shard_map(one)
    if _name != "grad":
        CHECKS[f"gradient_of_own_shard_map_of_{_name}"] = lambda one=_one: in_own_shard_map(
            one, gradient=True
        )


def run_checks(names):
    for name in names:
        started, error = time.process_time(), None
        try:
            CHECKS[name]()
        except Exception:
            error = traceback.format_exc()
        seconds = round(time.process_time() - started, 1)
        print(json.dumps({"check": name, "seconds": seconds, "error": error}), flush=True)


if __name__ == "__main__":
    run_checks(sys.argv[1:] or CHECKS)
