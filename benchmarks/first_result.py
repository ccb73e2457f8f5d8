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
PROGRAM = """
import jax, jax.numpy as jnp, jaxsplit as js
jax.config.update("jax_enable_x64", True)

def end(gm):
    gravity = js.newtonian(lambda t, x, gm: -gm * x / jnp.linalg.norm(x) ** 3, gm)
    return js.integrate(gravity, js.State([1.0, 0.0], [0.0, 1.2]), 100.0{options}).x[0]

print({call}(1.0))
"""
COMMAND = ["-m", "jaxsplit", "run", "solar-system", "--until", "1000yr"]
CASES = {
    "starting JAX": ["-c", START],
    "the command, the first time": COMMAND,
    "the command again": COMMAND,
    **{
        f"a first {name} {how}": ["-c", PROGRAM.format(call=call, options=options)]
        for name, call in {"orbit": "end", "gradient": "jax.grad(end)"}.items()
        for how, options in {"at a fixed step": ", dt=0.1", "with a tolerance": ""}.items()
    },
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
    for name, target in {"the command, the first time": 4, "the command again": 2.5}.items():
        bench.ratios.append(Ratio(name, units[name], target, at_most=True))
    for name, target in {"a first orbit": 0.6, "a first gradient": 1.7}.items():
        fixed, free = units[f"{name} at a fixed step"] - 1, units[f"{name} with a tolerance"] - 1
        bench.ratios += [
            Ratio(f"{name} at a fixed step, beyond starting JAX", fixed, target, at_most=True),
            Ratio(f"{name} with a tolerance, over that", free / fixed, 1.5, at_most=True),
        ]
