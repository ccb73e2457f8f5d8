"""What can be summed over the tree: accelerations, potentials, and the cotangents of both.

A batch of bodies has a row for each coordinate of its point, one for its mass, and then those of
a cotangent, if any.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxsplit.gravity.tree.expansions import Term
from jaxsplit.tracing.passes.barrier import stored
from jaxsplit.trees import total


@dataclasses.dataclass(frozen=True)
class Field:
    """Σ m g at each body, or its gradient: minus the potential, or the acceleration.

    Attributes:
        is_gradient: Which of the two.
        variables: The number of a point's coordinates, 3 or 4.
    """

    is_gradient: bool
    variables: int

    def term(self, field: int, *axes: int) -> Term:
        """The term for a derivative along these axes."""
        return Term(field, tuple(axes.count(axis) for axis in range(self.variables)))

    @property
    def components(self) -> list[tuple[int, ...]]:
        """For each component of the field, the axes along which it is a derivative."""
        return [(0,), (1,), (2,)] if self.is_gradient else [()]

    @property
    def sources(self) -> list[Term]:
        """The moments of a body, which are its rows after the coordinates."""
        return [self.term(0)]

    @property
    def wanted(self) -> list[Term]:
        """The derivatives of the fields at a body that `result` needs."""
        return [self.term(0, *axes) for axes in self.components]

    @property
    def results(self) -> int:
        """The number of a body's results."""
        return len(self.components)

    def result(self, body: jax.Array, derivatives: jax.Array) -> jax.Array:
        """A body's results, from the far bodies' fields."""
        return derivatives

    def tables(self, a: jax.Array, b: jax.Array, inverse: jax.Array) -> list[jax.Array]:
        """What two near bodies' results share, given their inverse softened distance."""
        return [stored(inverse**3 if self.is_gradient else inverse)]

    def pair(self, target: jax.Array, source: jax.Array, tables: Sequence[Any]) -> list[jax.Array]:
        """Blocks of rows of a body's results, from one near body."""
        weight = (tables[0] * source[self.variables])[None]
        return [weight * (source[:3] - target[:3]) if self.is_gradient else weight]


@dataclasses.dataclass(frozen=True)
class Cotangents(Field):
    """The gradient of Σ cotangent · field by each body's point and, if `by_mass`, by its mass.

    A body counts as a target, through the derivatives of the masses' field 0. It also counts as a
    source. As the kernel is symmetric, that part is its mass times the gradient of field 1, whose
    sources are the cotangents: dipoles for accelerations, and charges for potentials.
    """

    by_mass: bool

    @property
    def sources(self) -> list[Term]:
        return [self.term(0), *(self.term(1, *axes) for axes in self.components)]

    @property
    def wanted(self) -> list[Term]:
        axes = range(self.variables)
        as_target = {self.term(0, axis, *more) for axis in axes for more in self.components}
        as_source = [self.term(1, axis) for axis in axes] + [self.term(1)] * self.by_mass
        return sorted([*as_target, *as_source], key=lambda term: term.rank)

    @property
    def results(self) -> int:
        return self.variables + self.by_mass

    def result(self, body: jax.Array, derivatives: jax.Array) -> jax.Array:
        field = dict(zip(self.wanted, derivatives, strict=True))
        mass, *cotangent = body[self.variables :]
        parts = list(zip(cotangent, self.components, strict=True))
        by_point = [
            mass * field[self.term(1, axis)]
            + total(ct * field[self.term(0, axis, *more)] for ct, more in parts)
            for axis in range(self.variables)
        ]
        return jnp.stack(by_point + ([field[self.term(1)]] if self.by_mass else []))

    def _weight(self, target: jax.Array, source: jax.Array) -> jax.Array:
        """What multiplies the kernel, or its gradient at the target, in a pair's part."""
        n = self.variables
        mine, theirs = target[n + 1 :] * source[n : n + 1], source[n + 1 :] * target[n : n + 1]
        return mine - theirs if self.is_gradient else mine + theirs

    def tables(self, a: jax.Array, b: jax.Array, inverse: jax.Array) -> list[jax.Array]:
        """The kernel's power, and −2 times the derivative of a pair's part by its r²."""
        inverse, weight = stored(inverse), self._weight(a, b)
        if not self.is_gradient:
            return [inverse, stored(weight[0] * inverse**3)]
        along = total(weight * (b[:3] - a[:3])) * inverse * inverse
        return [stored(inverse**3), stored(3 * along * inverse**3)]

    def pair(self, target: jax.Array, source: jax.Array, tables: Sequence[Any]) -> list[jax.Array]:
        kernel, slope = (table[None] for table in tables)
        toward, cotangent = source[:3] - target[:3], source[self.variables + 1 :]
        by_x, by_mass = slope * toward, kernel * cotangent
        if self.is_gradient:
            by_x -= kernel * self._weight(target, source)
            by_mass = -kernel * total(cotangent * toward)[None]
        return [by_x] + [-slope / 2] * (self.variables - 3) + [by_mass] * self.by_mass
