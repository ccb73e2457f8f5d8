"""The tree's sum as one operation of JAX, with its derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.gravity.tree.accuracy import allowed_error, expansion_order, refined
from jaxsplit.gravity.tree.batches import Widths, rows, updated
from jaxsplit.gravity.tree.build import Tree, build_tree
from jaxsplit.gravity.tree.cells import Cells, measure_cells
from jaxsplit.gravity.tree.quantities import Cotangents, Field
from jaxsplit.gravity.tree.summation import Summation
from jaxsplit.gravity.tree.walk import Criterion
from jaxsplit.tracing import loops
from jaxsplit.tracing.differentiation import Moving
from jaxsplit.tracing.passes.barrier import stored
from jaxsplit.tracing.routine import Lanes, Operands, Routine, Slot
from jaxsplit.trees import total


class Sources(NamedTuple):
    """Positions (N, 3), G times the masses (N,), and softening of shape () or (N,)."""

    x: jax.Array
    gm: jax.Array
    softening: jax.Array


@dataclasses.dataclass(frozen=True)
class Solver:
    """Sums accelerations, or minus the potentials. Results have shape (N, 3) or (N, 1)."""

    is_gradient: bool
    tolerance: float
    axis_name: str | None = None

    def value(self, on_cpu: bool, sources: Sources) -> tuple[jax.Array, Tree]:
        """The sum, and the tree that was built for it."""
        x, _, softening = sources
        tree = build_tree(jnp.column_stack([x, softening]) if softening.ndim else x)
        setup = _Setup(self, on_cpu, Moving(sources, ()), tree)
        summation = setup.summation(setup.field, *setup.packed(sources))
        if not self.is_gradient:
            return setup.unpacked(self.joined(setup.share_of(summation))), tree
        results = refined(
            lambda pull: self.joined(setup.share_of(summation, pull)),
            lambda *chosen: self.joined(summation.directly(*chosen, setup.share)),  # type: ignore[call-arg]
            setup.cells.pull,
            self.tolerance,
        )
        return setup.unpacked(results), tree

    def tangent(self, on_cpu: bool, moving: Moving, tree: Tree, dots: list[Any]) -> jax.Array:
        """The change of the sum, for the changes `dots` in the sources' arrays that move."""
        setup = _Setup(self, on_cpu, moving, tree)

        def summed(sources: Sources) -> jax.Array:
            return setup.unpacked(
                setup.share_of(setup.summation(setup.field, *setup.packed(sources)))
            )

        return self.joined(moving.jvp(summed, dots)[1])

    def cotangents(self, on_cpu: bool, moving: Moving, tree: Tree, cotangent: Any) -> list[Any]:
        """The transpose of `tangent`. On several devices, each has a part of any cotangent."""
        setup = _Setup(self, on_cpu, moving, tree)
        (bodies, softening2), pull_back = jax.vjp(
            lambda a: setup.packed(moving.replaced(a)), moving.values
        )
        # In float32, the cotangent too may need a unit of its own.
        cotangent = self.joined(cotangent)
        unit = _power_of_two(abs(lax.stop_gradient(cotangent)).max())
        bodies = jnp.concatenate([bodies, setup.in_leaves(cotangent / unit, padding=0)], 1)
        quantity = Cotangents(self.is_gradient, setup.field.variables, 1 in moving.places)
        results = setup.share_of(setup.summation(quantity, bodies, softening2))
        results = jnp.pad(results, ((0, 0), (0, 1 - quantity.by_mass), (0, 0)))
        (pulled,) = pull_back((results * (unit * setup.result_unit), 0 * softening2))
        return [jnp.where(setup.is_finite, part, jnp.nan) for part in pulled]

    def joined(self, share: jax.Array) -> jax.Array:
        """The sum of all devices' shares."""
        return share if self.axis_name is None else loops.varying(lax.psum(share, self.axis_name))


def _power_of_two(value: jax.Array) -> jax.Array:
    """A unit near `value`, by which a division is exact."""
    unit = lax.reduce_precision(value, jnp.finfo(value.dtype).nexp, mantissa_bits=0)
    return jnp.where((unit > 0) & (unit < jnp.inf), unit, jnp.where(value > 1, value, 1))


class _Setup:
    """The bodies in the tree's order, and in units in which float32 holds their powers."""

    def __init__(self, solver: Solver, on_cpu: bool, moving: Moving, tree: Tree) -> None:
        sources, axis = lax.stop_gradient(moving.tree), solver.axis_name
        self.tree, self.count = tree, len(sources.x)
        self.order = expansion_order(solver.tolerance)
        self.allowed = allowed_error(solver.tolerance)
        own_softening = sources.softening.ndim > 0 or 2 in moving.places
        self.share = (0, 1) if axis is None else (lax.axis_index(axis), lax.axis_size(axis))
        self.widths = Widths.for_device(on_cpu, tree.leaves)
        self.field = Field(solver.is_gradient, 3 + own_softening)
        self.is_finite = total((array * 0).sum() for array in sources) == 0

        # Halfway, in the logarithm, between the size of a leaf and that of the whole.
        ends = rows(sources.x, tree.members[:, :: tree.members.shape[1] - 1])
        sides = jnp.maximum(abs(ends[:, 1] - ends[:, 0]).max(1), sources.softening.min())
        typical = jnp.nan_to_num(jnp.log(sides).mean(where=sides > 0))
        whole = jnp.maximum(jnp.ptp(ends[..., 0]), sides.max())
        self.length = _power_of_two(jnp.exp(typical / 2) * jnp.sqrt(whole))
        self.mass = _power_of_two(sources.gm.max())
        self.result_unit = self.mass / self.length / (self.length if solver.is_gradient else 1)

        bodies, self.softening2 = self.packed(sources)
        self.cells: Cells = measure_cells(
            tree, bodies[:, :-1], bodies[:, -1], self.softening2, self.widths.cells
        )

    def in_leaves(self, values: jax.Array, padding: int | None = None) -> jax.Array:
        """(N, rows) as (leaves, rows, bodies). The padding repeats the last body by default."""
        gathered = rows(values, self.tree.members).swapaxes(1, 2)
        is_body = (self.tree.members < self.count)[:, None]
        return stored(gathered if padding is None else jnp.where(is_body, gathered, padding))

    def packed(self, sources: Sources) -> tuple[jax.Array, jax.Array]:
        """Each body's point and mass, and the squared softening that is not in the points."""
        points, softening2 = sources.x / self.length, (sources.softening / self.length) ** 2
        if self.field.variables == 4:
            points = jnp.column_stack([points, jnp.broadcast_to(softening2 / 2, (self.count,))])
            softening2 = jnp.zeros((), points.dtype)
        masses = self.in_leaves(sources.gm[:, None] / self.mass, padding=0)
        return jnp.concatenate([self.in_leaves(points), masses], 1), softening2

    def unpacked(self, results: jax.Array) -> jax.Array:
        """Results in the bodies' order and units."""
        results = jnp.where(self.is_finite, results * self.result_unit, jnp.nan)
        flat = stored(results.swapaxes(1, 2)).reshape(-1, results.shape[1])
        return updated(jnp.zeros_like(flat[: self.count]), self.tree.members.ravel(), flat)

    def summation(self, quantity: Field, bodies: jax.Array, softening2: jax.Array) -> Summation:
        """The sum of `quantity`, ready to be taken."""
        return Summation(
            quantity, bodies, softening2, self.tree, self.cells, self.order, self.widths
        )

    def share_of(self, summation: Summation, pull: jax.Array | None = None) -> jax.Array:
        """This device's share of a sum, for leaves whose accelerations are about `pull`."""
        cells = self.cells if pull is None else self.cells._replace(pull=pull)
        criterion = Criterion.of(
            self.tree, cells, self.softening2, self.allowed, self.order, self.widths.cells
        )
        return summation(criterion, self.share, self.is_finite)


def _routine(
    function: Callable[..., Any], operands: Operands, results: Any, **more: Any
) -> Routine:
    """A routine that takes the lanes of a batch in turn, as each has a tree of its own."""

    # As a function of its own, it is traced once for all the places that call it.
    @functools.partial(jax.jit, static_argnums=0)
    def multipole_sum(on_cpu: bool, operands: Operands) -> Any:
        leaves = jax.tree.leaves(operands)
        laned = Moving(operands, tuple(np.flatnonzero(routine.laned(leaves)).tolist()))
        if not laned.places:
            return loops.varying(function(on_cpu, operands))
        lanes = [jnp.moveaxis(leaf, -1, 0) for leaf in laned.values]
        each = lax.map(lambda lane: function(on_cpu, laned.replaced(lane)), lanes)
        return jax.tree.map(lambda result: jnp.moveaxis(result, 0, -1), each)

    def run(lanes: Lanes, operands: Operands) -> Any:
        return multipole_sum(lanes.on_cpu, operands)

    routine = Routine(run, operands, results, None, name="multipole", **more)
    return routine


@functools.lru_cache(maxsize=32)
def multipole_routine(solver: Solver, sources: Sources) -> Routine:
    """From `Sources` that fit these slots to the sum and its tree."""
    count, dtype = sources.x.shape[0], sources.x.dtype
    result = Slot((count, 3 if solver.is_gradient else 1), dtype)
    tree = Tree(*(Slot(shape, np.dtype("int32")) for shape in Tree.shapes(count)))  # type: ignore[arg-type]

    @functools.cache
    def derivative(moving: tuple[int, ...]) -> Routine:
        def routine(rule: Any, linear: Any, results: Any, transposed: Any) -> Routine:
            def run(on_cpu: bool, given: Operands) -> Any:
                return rule(on_cpu, Moving(given.shared[0], moving), given.shared[1], given.linear)

            operands = Operands((sources, tree), None, linear)
            return _routine(run, operands, results, transposed=transposed)

        dots = [sources[i] for i in moving]
        pull = routine(solver.cotangents, result, dots, lambda: push)
        push: Routine = routine(solver.tangent, dots, result, lambda: pull)
        return push

    def jvp(routine: Routine, moving: Moving, dots: list[Any]) -> Any:
        value, tree = routine(moving.tree)
        tangent = derivative(moving.places)(Operands((moving.tree.shared, tree), None, dots))
        return (value, tree), (tangent, tree)

    def value(on_cpu: bool, given: Operands) -> Any:
        return solver.value(on_cpu, given.shared)

    return _routine(value, Operands(sources, None), (result, tree), jvp=jvp)
