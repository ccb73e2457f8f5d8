"""Which way a run goes, and native code in a process: threads, memory, cache and Ctrl-C."""

import gc
import logging
import os
import re
import signal
import subprocess
import sys
import threading
from unittest import mock

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from common import CIRCLE, assert_close, gravity, spring
from native_code import in_a_step, is_native, natively

import jaxsplit as js
from jaxsplit.backends import lowering
from jaxsplit.backends.native import machine_code, orbits, runtime
from jaxsplit.backends.native.processor import Processor, host
from jaxsplit.backends.rules import RULES
from jaxsplit.backends.scalar.program import scalar_form
from jaxsplit.tracing.region import as_region

E = np.linspace(0, 0.9, 70)
STARTS = js.State(np.outer(1 - E, [1, 0]), np.outer(np.sqrt((1 + E) / (1 - E)), [0, 1]))
TIMES = np.array([1.0, 7.0, -2.0])


def ends(starts, gm=1.0):
    return js.integrate_batch(js.newtonian(gravity, gm), starts, TIMES, tol=1e-9).x


def some_of(members):
    return js.State(STARTS.x[members], STARTS.v[members])


def test_an_orbits_bits_depend_on_neither_its_neighbours_nor_the_threads(monkeypatch):
    whole = np.asarray(ends(STARTS))
    order = np.random.default_rng(0).permutation(len(E))
    np.testing.assert_array_equal(ends(some_of(order)), whole[order])
    np.testing.assert_array_equal(ends(some_of([69, 3, 40])), whole[[69, 3, 40]])
    np.testing.assert_array_equal(ends(some_of([69])), whole[[69]])
    monkeypatch.setenv("JAXSPLIT_THREADS", "1")
    np.testing.assert_array_equal(ends(STARTS), whole)
    assert runtime.runtime().settings.threads == 1
    monkeypatch.setattr(runtime, "thread_limit", lambda: 5)
    np.testing.assert_array_equal(ends(STARTS), whole)


@pytest.mark.parametrize("value", ["0", "two", "-1", "1.5"])
def test_a_bad_number_of_threads_is_refused(value, monkeypatch):
    monkeypatch.setenv("JAXSPLIT_THREADS", value)
    with pytest.raises(ValueError, match="JAXSPLIT_THREADS.*whole number"):
        ends(STARTS)


def end_of(system, state=CIRCLE, **options):
    return js.integrate(system, state, 1.0, **options).x.sum()


def kepler(gm, **options):
    return end_of(js.newtonian(gravity, gm), **options)


PLANETS = js.orbits.from_planets([1, 1e-3, 1e-3, 1e-4, 0], [1, 2, 3, 4], 0.1)
GRID = np.linspace(0, 2, 500)
NATIVE = {
    "a gradient": jax.grad(kepler),
    "a batch under vmap": lambda gm: jax.vmap(kepler)(gm * np.ones(3)),
    "float32": lambda gm: kepler(gm, state=jax.tree.map(np.float32, CIRCLE), dt=0.1),
    "a complex method": lambda gm: kepler(gm, dt=0.1, method="r4_complex"),
    "a Hessian": jax.hessian(lambda gm: kepler(gm, dt=0.1, method="r2")),
    "planets": lambda G: end_of(js.planetary([1, 1e-3, 1e-3, 1e-4, 0], G=G), PLANETS, dt=0.1),
    "a table": lambda k: end_of(js.newtonian(lambda t, x: -k * x * jnp.interp(t, GRID, GRID))),
    "a search": lambda gm: (
        js.crossings(js.newtonian(gravity, gm), CIRCLE, 9.0, lambda s: s.x[0], max_count=3).t
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", NATIVE)
def test_small_states_are_native_code_with_no_loop_left_to_xla(case):
    assert is_native(NATIVE[case], 1.0)


def solved(t, x):
    return -jnp.linalg.solve(jnp.eye(2) * (1 + 0 * t), x)


@pytest.mark.unoptimized
@pytest.mark.parametrize(
    ("force", "x", "reason"),
    [
        (solved, np.ones(2), "no rule for the operation"),
        (lambda t, x: -x, np.ones(50), "shape (50,)"),
    ],
)
def test_what_native_code_cannot_take_goes_to_xla_and_the_log_says_why(force, x, reason, caplog):
    with caplog.at_level(logging.INFO, "jaxsplit"):
        end = js.integrate(js.newtonian(force), js.State(x, 0 * x), 1.0, dt=0.1)
    np.testing.assert_allclose(end.x, np.cos(1), rtol=1e-12)
    assert "XLA takes a loop of steps" in caplog.text and reason in caplog.text


def test_the_log_tells_of_native_code_and_the_environment_can_forbid_it(caplog, monkeypatch):
    with caplog.at_level(logging.INFO, "jaxsplit"):
        assert is_native(lambda x: in_a_step(jnp.negative)(x), 1.0)
        assert "native code for 1 orbit" in caplog.text
        monkeypatch.setenv("JAXSPLIT_NATIVE", "0")
        assert not is_native(lambda x: in_a_step(jnp.negative)(x), 1.0)
        assert "JAXSPLIT_NATIVE is 0" in caplog.text


@pytest.mark.parametrize("unknown", ["processor", "layout"])
def test_an_unknown_processor_or_call_frame_falls_back_to_xla(unknown, monkeypatch, caplog):
    if unknown == "processor":
        monkeypatch.setattr(lowering, "host", lambda: Processor("riscv64-linux-gnu", "u74", ""))
    else:
        monkeypatch.setattr(runtime, "_KNOWN_SIZES", [0, 0, 0, 0])
        monkeypatch.setattr(runtime, "POLL", "another_name")
        monkeypatch.setattr(runtime, "_started", runtime._started.__wrapped__)
    with caplog.at_level(logging.INFO, "jaxsplit"):
        assert jax.jit(in_a_step(jnp.negative))(2.0) == -2
    assert "XLA takes" in caplog.text and unknown in caplog.text


def test_a_fault_in_a_rule_is_logged_and_xla_takes_the_run(monkeypatch):
    monkeypatch.setitem(RULES, "neg", lambda op, x: 1 / 0)
    with mock.patch.object(lowering._LOG, "warning") as warning:
        assert jax.jit(in_a_step(jnp.negative))(2.0) == -2
    assert "a fault in jaxsplit" in warning.call_args.args[0]


def test_an_exported_program_has_no_call_to_our_code():
    exported = jax.export.export(jax.jit(lambda gm: kepler(gm, dt=0.1, method="r2")))(1.0)
    assert "custom_call @jaxsplit" not in exported.mlir_module()
    assert exported.call(1.0) == pytest.approx(np.cos(1) + np.sin(1), abs=0.01)


def only_region(function, *args):
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    while not (found := [e for e in jaxpr.eqns if e.primitive.name == "jaxsplit_region"]):
        jaxpr = next(e for e in jaxpr.eqns if e.primitive.name == "jit").params["jaxpr"].jaxpr
    return found[0].params


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (
            Processor(
                "x86_64-unknown-linux-gnu",
                "skylake-avx512",
                "+avx2,+fma,+avx512f,+avx512dq,+avx512vl",
            ),
            r"vfmadd\d+pd.*%zmm",
        ),
        (Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), r"fmla\sv\d+\.2d"),
        pytest.param(
            Processor("arm64-apple-darwin", "apple-m1", ""), r"fmla\.2d", marks=pytest.mark.slow
        ),
    ],
    ids=["AVX-512", "Arm", "Apple"],
)
def test_a_batch_compiles_to_vector_code_for_other_processors(processor, instruction):
    region = only_region(ends, STARTS)
    source = orbits.written(scalar_form(region["jaxpr"], region["batch"], RULES), processor, 64)
    assert len(processor.object_code(source.orbits, 0)) > 1000
    assert re.search(
        instruction, processor.machine(1).emit_assembly(llvm.parse_assembly(source.steps))
    )


def test_machine_code_is_cached_and_a_damaged_entry_is_replaced(tmp_path, monkeypatch):
    text, compiled = "define i64 @f() { ret i64 7 }", []
    compile_anew = Processor.object_code
    monkeypatch.setattr(Processor, "object_code", lambda *a: compiled.append(a) or compile_anew(*a))
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "cache"))
    try:
        first = machine_code.object_code(host(), text, 0)
        assert machine_code.object_code(host(), text, 0) == first and len(compiled) == 1
        (entry,) = (tmp_path / "cache").iterdir()
        for damaged in (entry.read_bytes()[:-1] + b"x", entry.read_bytes()[:40], b""):
            entry.write_bytes(damaged)
            assert machine_code.object_code(host(), text, 0) == first
        assert machine_code.object_code(host(), text, 0) == first and len(compiled) == 4
        machine_code.object_code(
            host()._replace(
                model="generic" if "arm" in host().triple or "aarch" in host().triple else "haswell"
            ),
            text,
            0,
        )
        assert len(compiled) == 5
        jax.config.update("jax_compilation_cache_dir", str(entry / "below a file"))
        assert machine_code.object_code(host(), text, 0) == first
    finally:
        jax.config.update("jax_compilation_cache_dir", before)


def scaled_by(factor):
    return jax.jit(lambda x: as_region(lambda x: factor * x, x))


@pytest.mark.unoptimized
def test_code_is_freed_once_no_executable_holds_it_and_not_before(monkeypatch):
    monkeypatch.setattr(runtime, "_MOST_UNUSED", 2)
    kept = scaled_by(-5.0).lower(1.0).compile().runtime_executable()
    counts = []
    for factor in np.arange(3.0, 15.0):
        assert scaled_by(float(factor))(2.0) == 2 * factor
        gc.collect(1)
        counts.append(runtime.runtime().program_count)
    assert counts[-1] <= counts[4]
    (result,) = kept.execute([jnp.asarray(2.0)])
    assert result == -10


def test_the_start_and_end_of_a_run_with_very_many_rows_are_left_to_xla(caplog):
    ts = jax.ShapeDtypeStruct((10**7,), float)
    with caplog.at_level(logging.DEBUG, "jaxsplit"):
        jax.jit(lambda ts: js.integrate(js.newtonian(spring, 1.0), CIRCLE, ts, dt=0.1).x).lower(ts)
    assert "had better share memory" in caplog.text and "native code for 1" in caplog.text


def test_a_failure_to_allocate_is_an_error_and_not_a_crash(monkeypatch):
    written = orbits.written
    monkeypatch.setattr(orbits, "written", lambda *args: written(*args)._replace(frame_bytes=2**60))
    with pytest.raises(jax.errors.JaxRuntimeError, match="out of memory"):
        natively(in_a_step(jnp.cos), 1.0)


@pytest.fixture
def _as_in_a_terminal():
    """A process that was started in the background ignores the signal."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("_as_in_a_terminal")
@pytest.mark.parametrize("is_allowed", [True, False], ids=["native", "XLA"])
@pytest.mark.parametrize("shape", [(), pytest.param((40,), marks=pytest.mark.slow)])
def test_ctrl_c_stops_a_run_that_would_take_minutes_and_the_next_call_works(is_allowed, shape):
    def run(t):
        integrate = js.integrate_batch if shape else js.integrate
        start = js.State(np.ones(shape), np.zeros(shape))
        return integrate(js.newtonian(spring, 1.0), start, t, dt=0.01, method="r2", check=False).x

    with lowering.native_allowed(is_allowed):
        first = np.asarray(run(1.0))
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            run(1e8)
        np.testing.assert_array_equal(run(1.0), first)


ON_TWO_DEVICES = """
import os, signal, threading, jax, jaxsplit as js, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
signal.signal(signal.SIGINT, signal.default_int_handler)
stars, options = js.sample.plummer(1100), {"dt": 0.01, "method": "r2"}

def shared_bodies(t):
    return js.integrate(js.nbody(stars.masses, softening=0.1), stars.state, t, **options).x

def one_long_orbit(t):
    spring, starts = js.newtonian(lambda t, x: -x), js.State(np.ones(2), np.zeros(2))
    return js.integrate_batch(spring, starts, [0.05, t], in_axes=(None, 0, 0), **options).x

for run in shared_bodies, one_long_orbit:
    first = run(0.05)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        run(1e11)
    except KeyboardInterrupt:
        print((run(0.05) == first).all())

line = jax.sharding.NamedSharding(jax.sharding.Mesh(jax.devices(), "line"), jax.P("line"))
x = jax.device_put(np.ones(4096), line)
one = lambda x: js.integrate(js.newtonian(lambda t, x: -x), js.State(x, 0.0), 1.0, **options).x
specs = {"mesh": line.mesh, "in_specs": line.spec, "out_specs": line.spec}
for whole in jax.vmap(one), jax.shard_map(jax.vmap(one), **specs):
    program = jax.jit(whole).lower(x).compile()
    text = program.as_text()
    print(program(x).sharding == line, "all-gather" in text, "jaxsplit_native" in text)
"""


@pytest.mark.slow
def test_on_two_devices_ctrl_c_stops_both_and_a_sharded_batch_stays_sharded():
    command = [sys.executable, "-c", ON_TWO_DEVICES]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stdout == "True\nTrue\nTrue False False\nTrue False True\n", done.stderr


def test_runs_on_several_threads_at_once_do_not_disturb_each_other():
    wanted, found = np.asarray(ends(STARTS)), []
    threads = [
        threading.Thread(target=lambda: found.append(np.asarray(ends(STARTS)))) for _ in range(4)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_close(found, [wanted] * 4, 0)
