"""Between the pytrees that users write and the flat vectors that solvers want."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxsplit.arrays import as_array, is_list_of_numbers
from jaxsplit.astropy_units import number_beside, unit_of
from jaxsplit.trees import PyTree


@dataclasses.dataclass(frozen=True)
class ParameterLayout:
    """The structure, shapes and dtypes of a pytree, in the order of `ravel_pytree`."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "ParameterLayout":
        """Integers count as floats of JAX's default precision."""
        leaves, structure = jax.tree.flatten(tree)
        kinds = [a.dtype if np.issubdtype(a.dtype, np.inexact) else float for a in leaves]
        dtypes = tuple(np.dtype(jax.dtypes.canonicalize_dtype(kind)) for kind in kinds)
        return cls(structure, tuple(leaf.shape for leaf in leaves), dtypes)

    def pieces(self, flat: Any) -> list[Any]:
        """Cut a NumPy or JAX vector into one array for each leaf."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return [flat[ends[i] : ends[i + 1]].reshape(s) for i, s in enumerate(self.shapes)]

    def unravel(self, flat: Any) -> PyTree:
        pairs = zip(self.pieces(flat), self.dtypes, strict=True)
        return self.structure.unflatten([piece.astype(dtype) for piece, dtype in pairs])

    def names(self, root: str) -> tuple[str, ...]:
        """A name for each number, such as `planet.x[0]`; `root` stands in where no key does."""
        numbered = self.structure.unflatten(range(len(self.shapes)))
        names = []
        for path, leaf in jax.tree.leaves_with_path(numbered):
            stem = _extend("", *map(_plain_key, path))
            stem = root + stem if stem[:1] in ("", "[") else stem.removeprefix(".")
            names += [stem + (str(list(i)) if i else "") for i in np.ndindex(self.shapes[leaf])]
        return tuple(names)


def _plain_key(entry: Any) -> Any:
    return next((getattr(entry, a) for a in ("key", "name", "idx") if hasattr(entry, a)), entry)


def _extend(name: str, *keys: Any) -> str:
    return name + "".join(f".{key}" if isinstance(key, str) else f"[{key}]" for key in keys)


def _children(node: Any) -> dict[Any, Any] | None:
    """The next level of a pytree by key, or None for a leaf."""
    if node is None or jax.tree_util.all_leaves([node]):
        return None
    level = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {_plain_key(path[0]): child for path, child in level}


@dataclasses.dataclass(frozen=True)
class Given:
    """An array of a guess or of data: its bare numbers, and the unit in which the user gave it."""

    numbers: np.ndarray
    unit: Any

    @classmethod
    def tree(cls, tree: PyTree, name: str) -> PyTree:
        """One for each array, and each list of numbers, in `tree`."""
        return jax.tree.map(
            lambda leaf: cls(np.asarray(_entered(leaf, name)), _unit_given(leaf, name)),
            tree,
            is_leaf=is_list_of_numbers,
        )


def _unit_given(value: Any, name: str) -> Any:
    if not isinstance(value, list | tuple):
        return unit_of(value, name)
    return next((unit for item in value if (unit := _unit_given(item, name)) is not None), None)


def _entered(value: Any, name: str) -> Any:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        raise TypeError(
            f"{name} is traced, but fit steers its solver from Python: "
            "call it outside jit, vmap and grad (it compiles the model itself)"
        )
    try:
        return as_array(value, name)
    except TypeError as error:
        raise TypeError(f"{name} must hold only numbers, but it holds {value!r:.60}") from error


def spread(
    value: PyTree, like: PyTree, name: str, *, default: float | None = None, exact: bool = False
) -> list[np.ndarray]:
    """One real array for each `Given` in `like`, from a `value` that may stop short of them.

    `default` stands for None and for keys that are left out. `exact` forbids broadcasting.
    """
    if like is None:
        return []
    if value is None:
        if default is None:
            raise ValueError(f"{name} is missing: give it a value")
        value = default
    wanted, given = _children(like), _children(value)
    if wanted is None:
        array = number_beside(_entered(value, name), _unit_given(value, name), like.unit, name)
        shape = like.numbers.shape
        if array.dtype.kind == "c":
            raise TypeError(f"{name} is complex: give real numbers")
        try:
            if not exact or array.shape == shape:
                return [np.broadcast_to(array.astype(float), shape)]
        except ValueError:
            pass
        raise ValueError(f"{name} has shape {array.shape}: give it the shape {shape}")
    if given is None:
        if exact:
            raise ValueError(f"{name} is one array: give it the entries {list(wanted)}")
        given = dict.fromkeys(wanted, value)
    if unknown := [key for key in given if key not in wanted]:
        raise ValueError(f"{name} has the unknown entries {unknown}: choose from {list(wanted)}")
    return [
        array
        for key, child in wanted.items()
        for array in spread(given.get(key), child, _extend(name, key), default=default, exact=exact)
    ]


def flatten(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])


def name_some(names: Any, chosen: Any = None) -> str:
    """The first few of `names`, or of those where the mask `chosen` holds, for a message."""
    names = list(names) if chosen is None else [names[i] for i in np.flatnonzero(chosen)]
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
