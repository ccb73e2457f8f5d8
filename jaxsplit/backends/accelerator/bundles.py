"""Many arrays over the orbits laid end to end, so that one kernel moves them all."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsplit.trees import PyTree, pytree, static


@pytree
class Bundle:
    """A pytree of arrays of one `length`, in a flat table for integers and one for floats."""

    tables: dict[str, Any]
    length: int = static()
    types: tuple[str, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Bundle":
        """The leaves of `tree`."""
        arrays, structure = jax.tree.flatten(tree)
        rows: dict[str, list[Any]] = {}
        for array in arrays:
            table = _table_for(array.dtype.name)
            rows.setdefault(table, []).append(lax.convert_element_type(array, table))
        tables = {table: lax.concatenate(own, 0) for table, own in rows.items()}
        length = len(arrays[0]) if arrays else 0
        return cls(tables, length, tuple(array.dtype.name for array in arrays), structure)

    def opened(self) -> PyTree:
        """The inverse of `of`."""
        rows = {k: iter(jnp.split(a, a.size // self.length)) for k, a in self.tables.items()}
        arrays = (lax.convert_element_type(next(rows[_table_for(t)]), t) for t in self.types)
        return self.structure.unflatten(arrays)

    def _places(self, table: Any, orbits: Any) -> Any:
        firsts = jnp.arange(0, table.size, self.length)[:, None]
        return jnp.where(orbits < self.length, firsts + orbits, table.size).ravel()

    def picked(self, orbits: Any) -> "Bundle":
        """That of the orbits with these numbers. One past the last stands for no orbit."""
        tables = {k: picked(a, self._places(a, orbits)) for k, a in self.tables.items()}
        return dataclasses.replace(self, tables=tables, length=len(orbits))  # type: ignore[type-var]

    def with_part(self, orbits: Any, part: "Bundle") -> "Bundle":
        """With new entries for those orbits."""
        tables = {
            k: placed(a, self._places(a, orbits), part.tables[k]) for k, a in self.tables.items()
        }
        return dataclasses.replace(self, tables=tables)  # type: ignore[type-var]


def _table_for(type: str) -> str:
    widest = jax.dtypes.canonicalize_dtype(int)
    return widest.name if np.can_cast(type, widest) else type


def picked(array: Any, places: Any) -> Any:
    """`array[places]`. A place past the end gives the last entry."""
    return array.at[places].get(mode="clip", wrap_negative_indices=False)


def placed(array: Any, places: Any, entries: Any) -> Any:
    """`array` with new entries at distinct places. A place past the end is left out."""
    options = {"mode": "drop", "unique_indices": True, "wrap_negative_indices": False}
    return array.at[places].set(entries, **options)
