"""The time to a first result in a new process, in units of the time that JAX takes to start."""

import os
import resource
import shutil
import subprocess
import sys
import tempfile

from benchmarks.harness import Bench, Ratio, Timing

REPEATS = 3
START = "import jax; jax.config.update('jax_enable_x64', True); jax.numpy.zeros(1)"
HEAD = """
import jax, jax.numpy as jnp, numpy as np, jaxsplit as js
jax.config.update("jax_enable_x64", True)
"""
KEPLER = """
def end(gm):
    gravity = js.newtonian(lambda t, x, gm: -gm * x / jnp.linalg.norm(x) ** 3, gm)
    return js.{}.x.sum()
"""
ONE = KEPLER.format("integrate(gravity, js.State([1.0, 0.0], [0.0, 1.2]), 100.0)")
MANY = """
e = np.linspace(0, 0.6, 4096)
starts = js.State(np.outer(1 - e, [1, 0]), np.outer(np.sqrt((1 + e) / (1 - e)), [0, 1]))
""" + KEPLER.format("integrate_batch(gravity, starts, 20 * np.pi)")
PLANETS = """
bodies = js.orbits.solar_system()
print(js.integrate(js.planetary(bodies.masses, G=bodies.G), bodies.state, 36525.0).x)
"""
STARS = """
random = np.random.default_rng(0)
x = random.normal([8, 0, 0], [1, 0, 0.3], (4096, 3))
v = random.normal([0, 0.22, 0], 0.02, (4096, 3))
galaxy = js.conservative(js.potentials.milky_way("MWPotential2014"))
print(js.integrate_batch(galaxy, js.State(x, v), np.linspace(200, 1000, 5)).x)
"""
IMPACTS = """
random = np.random.default_rng(0)
masses = np.r_[1.0, 1e-3, np.zeros(500)]
a, turn = np.r_[1.0, random.uniform(0.7, 1.3, 500)], np.exp(2j * np.pi * random.uniform(size=501))
x, v = (np.pad(np.c_[z.real, z.imag], ((1, 0), (0, 1))) for z in (a * turn, 1j * turn / a**0.5))
system = js.nbody(masses, radii=np.r_[0.005, 0.002, np.zeros(500)], max_distance=10.0)
print(js.integrate(system, js.State(x, v), 40 * np.pi).fates.t)
"""
RECOIL = """
G, galaxy = js.orbits.G["kpc-myr"], js.potentials.milky_way("MilkyWayPotential2022")
cloud = js.potentials.hernquist(G * 1.5e11, 17.0)
tug = js.forces.from_potential(cloud)
pull = js.forces.from_potential(galaxy) + js.forces.dynamical_friction(cloud.gm, galaxy, radius=15)
def mutual(t, x, v):
    return [tug(t, x[0] - x[1], v[0] - v[1]), pull(t, x[1] - x[0], v[1] - v[0])]
today = js.orbits.from_sky(78.76, -69.19, 49.59, 1.91, 0.229, 262.2)
pair = js.State(np.outer([0, 1], today.x), np.outer([0, 1], today.v))
past = js.path(js.velocity_dependent(mutual), pair, -2000.0, tol=1e-8)
both = js.potentials.moving(galaxy, past, body=0) + js.potentials.moving(cloud, past, body=1)
stars = js.State(*np.random.default_rng(0).normal(0, [[[15]], [[0.1]]], (2, 6, 3)))
print(js.integrate_batch(js.conservative(both), stars, -2000.0, tol=1e-8).x)
"""
COMMAND = ["-m", "jaxsplit", "run", "solar-system", "--until", "1000yr"]
# Each with its target: for the command the whole time, and for a script that beyond starting JAX.
COMMANDS = {"the command, the first time": 4, "the command again": 2.3}
SCRIPTS = {
    "one orbit": (ONE + "print(end(1.0))", 0.7),
    "its gradient": (ONE + "print(jax.grad(end)(1.0))", 1.5),
    "4,096 orbits": (MANY + "print(end(1.0))", 1.2),
    "their gradient": (MANY + "print(jax.grad(end)(1.0))", 3),
    "the solar system": (PLANETS, 2),
    "4,096 stars": (STARS, 2.5),
    "collisions and test particles": (IMPACTS, 7),
    "a galaxy that recoils": (RECOIL, 6),
}
CASES = {
    "starting JAX": ["-c", START],
    **dict.fromkeys(COMMANDS, COMMAND),
    **{name: ["-c", HEAD + script] for name, (script, _) in SCRIPTS.items()},
}


def seconds(arguments: list[str], environment: dict[str, str]) -> float:
    """The processor's time, which on one core is what the user waits."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def run(bench: Bench) -> None:
    unwanted = ("JAX_", "XLA_", "PYTHONDONTWRITEBYTECODE")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(unwanted)}
    best = dict.fromkeys(CASES, float("inf"))
    with tempfile.TemporaryDirectory() as folder:
        # An installed package has its bytecode, which the first round writes here.
        environment |= {"XDG_CACHE_HOME": f"{folder}/cache", "PYTHONPYCACHEPREFIX": f"{folder}/pyc"}
        for _ in range(1 + REPEATS):
            shutil.rmtree(f"{folder}/cache", ignore_errors=True)
            for name, arguments in CASES.items():
                best[name] = min(best[name], seconds(arguments, environment))
    bench.timings += [Timing(name, "", time, 0.0, 0.0, True) for name, time in best.items()]

    units = {name: time / best["starting JAX"] for name, time in best.items()}
    for name, target in COMMANDS.items():
        bench.ratios.append(Ratio(name, units[name], target, at_most=True))
    for name, (_, target) in SCRIPTS.items():
        bench.ratios.append(Ratio(f"{name}, beyond starting JAX", units[name] - 1, target, True))
