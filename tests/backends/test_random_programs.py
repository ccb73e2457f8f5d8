"""Programs drawn at random give as native code what they give under XLA.

Their numbers stay small and whole, so that every result is exact and any difference is a fault.
`JAXSPLIT_PROGRAMS=3000` draws more of them.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from native_code import by_xla, in_lanes, natively, outside_steps, packed

from jaxsplit.tracing import loops
from jaxsplit.tracing.routine import Operands, Routine, slots_of

PROGRAMS = int(os.environ.get("JAXSPLIT_PROGRAMS", 0))
FIRST = int(os.environ.get("JAXSPLIT_FIRST_PROGRAM", 0))
MEMBERS = 7


def place(a):
    """An index that differs between members, and is out of range at both ends."""
    return a[0, 1].astype("int32") * 2


def places(a):
    return a[:3, 0].astype("int32") * 2 + np.arange(3, dtype="int32")


def bounded(a):
    return a - 7 * jnp.round(a / 7)


def swapped_in_a_loop(a, b, inner):
    def turn(carry):
        i, p, q = carry
        return i + 1, inner(q, p), lax.dynamic_update_index_in_dim(p, q[0], i + place(p), 0)

    return sum(lax.while_loop(lambda c: c[0] < place(b) // 2 + 1, turn, (jnp.int32(0), a, b))[1:])


def scanned(a, b, inner):
    def turn(carry, row):
        carry = inner(carry, a).at[1].set(row)
        return carry, carry[2]

    last, rows = lax.scan(turn, a, b[:3], reverse=True)
    return last.at[:3].add(rows)


def updated_and_read_again(a, b):
    a = a + b
    row, view = a[1], a[::-1]
    return lax.dynamic_update_slice(a, b[:2, 1:], (place(b), place(a))) - view + row


def updated_from_itself(a, b):
    a = a - b
    return lax.dynamic_update_slice_in_dim(a, a[:-1], place(b), 0)


SIMPLE = {
    "add": jnp.add,
    "product and sum": lambda a, b: a * b - b,
    "where": lambda a, b: jnp.where(a > b, a, -b),
    "maximum": jnp.maximum,
    "roll": lambda a, b: jnp.roll(a, 1, 0) + jnp.roll(b, place(a), 1),
    "reverse": lambda a, b: a[::-1, ::-1] + b,
    "reshape": lambda a, b: a.T.reshape(a.shape) - b,
    "pad": lambda a, b: lax.pad(a[:2], b[0, 0], [(-1, len(a) - 2, 1), (1, -1, 0)]),
    "stack": lambda a, b: jnp.concatenate([jnp.stack([b[2], a[0]]), a[2:]]),
    "tile": lambda a, b: jnp.tile(a[:2], (len(a), 1))[: len(a)] + b,
    "iota": lambda a, b: a + lax.broadcasted_iota(a.dtype, a.shape, 0),
    "sums": lambda a, b: a + (a * b).sum(0) - b.sum(1, keepdims=True) + b.max() * a.min(0),
    "truths": lambda a, b: a + (a > b).any(0) - 2 * (a != 0).all(1)[:, None],
    "cumsum": lambda a, b: lax.cumsum(a, 0, reverse=True) + lax.cummax(b, 1),
    "matrix": lambda a, b: a @ (b.T @ a),
    "einsum": lambda a, b: a + jnp.einsum("ij,ij->i", a, b)[:, None],
    "argmax": lambda a, b: a + a.argmax(0) - b.argmin(1)[:, None],
    "sort": lambda a, b: lax.sort((a, b), 0, num_keys=1)[1],
    "search": lambda a, b: a + jnp.searchsorted(np.arange(-20.0, 20.0, dtype=a.dtype), b[0]),
    "slice": lambda a, b: a + lax.dynamic_slice(b, (place(a), place(b)), (1, 1)),
    "row": lambda a, b: a + lax.dynamic_index_in_dim(b, place(a)),
    "update": lambda a, b: lax.dynamic_update_index_in_dim(a + 1, b[0], place(b), 0),
    "update and read": updated_and_read_again,
    "update from itself": updated_from_itself,
    "gather": lambda a, b: a.at[:3].add(b.at[places(a)].get(mode="fill", fill_value=5)),
    "gather along": lambda a, b: jnp.take_along_axis(a, b.astype("int32"), 0, mode="clip"),
    "scatter": lambda a, b: (a * 2).at[places(b)].add(b[:3], mode="drop"),
    "scatter one": lambda a, b: a.at[place(b), 1].set(9, mode="clip").at[places(a), 0].max(1),
    "small integers": lambda a, b: (a.astype("int8") * 50 // b.astype("int8")).astype(a.dtype),
    "complex": lambda a, b: ((a + 1j * b)[place(a)] * (b - 1j * a)).imag,
}
NESTED = {
    "cond": lambda a, b, inner: lax.cond(a[0, 0] > 0, inner, lambda p, q: p - q, a + b, b),
    "switch": lambda a, b, inner: lax.switch(place(b), [inner, jnp.minimum, lambda p, _: p], a, b),
    "while": swapped_in_a_loop,
    "scan": scanned,
    "fori": lambda a, b, inner: lax.fori_loop(0, 3, lambda _, c: inner(b + 1, c), a),
    "jit": lambda a, b, inner: jax.jit(inner)(a, a) + b,
}


def drawn(random, length, depth=2):
    """A function of two arrays of one shape, and the names of its operations."""
    steps, names = [], []
    for count in range(2, 2 + length):
        name = random.choice([*SIMPLE, *[*NESTED] * 3 * (depth > 0)])
        operation, inner_names = SIMPLE.get(name), []
        if operation is None:
            inner, inner_names = drawn(random, 2, depth - 1)
            operation = lambda a, b, name=name, inner=inner: NESTED[name](a, b, inner)  # noqa: E731
        steps.append((operation, count - 1, random.integers(count)))
        names.append((str(name), *inner_names))

    def function(*values):
        for operation, *operands in steps:
            values += (bounded(operation(*(values[i] for i in operands))),)
        return values[-1]

    return function, names


def in_loops_of_steps(function):
    """Two loops within a third. They fill one table, and their turns differ between members."""

    def run(lanes, operands):
        a, b = operands.shared

        def step(carry):
            i, value, table = carry
            value = function(value, b) + table[(i * 7) % 40]
            return i + 1, bounded(value), lax.dynamic_update_index_in_dim(table, value[0], i, 0)

        def outer(carry):
            carry = loops.steps(lambda c: c[0] < carry[0] + abs(place(carry[1])), step, carry, 1)
            return loops.steps(lambda c: c[0] <= carry[0], step, carry, 1)

        start = jnp.int32(0), a, jnp.zeros((40, a.shape[1]), a.dtype)
        return lax.while_loop(lambda c: c[0] < 9 + place(b), outer, start)[1:]

    def by_routine(*args):
        operands = Operands(args, None)
        return Routine(run, slots_of(operands), slots_of(jax.eval_shape(plainly, *args)), 1)(
            operands
        )

    def plainly(*args):
        return run(None, Operands(args, None))

    return by_routine, plainly


def check(seed):
    random, form = np.random.default_rng(seed), seed % 6
    shape = (40, 3) if form in (0, 1) else [(3, 3), (5, 2), (4, 6)][random.integers(3)]
    dtype = ["f8", "f4"][random.integers(2)]
    function, names = drawn(random, 3)
    members = MEMBERS if form != 5 else 37
    args = random.integers(-3, 4, (2, members, *shape)).astype(dtype)

    def results(a, b):
        # What a step hands on must be small.
        return jnp.stack(jnp.split(function(a, b), 2)) if form == 1 else function(a, b)

    if form == 5:
        by_routine, results = in_loops_of_steps(function)
        found = natively(jax.vmap(by_routine), *args)
    else:
        found = [outside_steps, in_lanes, outside_steps, in_lanes, packed][form](results, *args)
    for a, b in zip(*map(jax.tree.leaves, (found, by_xla(results, *args))), strict=True):
        np.testing.assert_array_equal(a, b, err_msg=f"seed {seed}, {shape}: {names}")


@pytest.mark.parametrize(
    "seed",
    range(FIRST, FIRST + PROGRAMS)
    or [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 12)) for seed in range(90)],
)
@pytest.mark.unoptimized
def test_a_random_program_gives_what_xla_gives(seed):
    check(seed)
