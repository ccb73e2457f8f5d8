"""When a user's function is read, and which readings may share compiled code.

JAX reuses compiled code for arguments whose tree structures are equal. Whether two functions do
the same cannot be told from the Python objects, only from their traced programs, and those depend
on the shapes of the inputs. So readings form groups, and a structure names its group. A group
lists each program that was compiled in its name. Before a reading names a group, it is traced for
the inputs on that list, and it leaves unless all its programs are the same.
"""

import collections
import dataclasses
import itertools
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax

from jaxsplit.tracing.compiling import matmul_precision
from jaxsplit.tracing.program import Program
from jaxsplit.trees import PyTree
from jaxsplit.warn import warn


class _Call(NamedTuple):
    """All that the trace of a function depends on, apart from the function."""

    structure: Any
    types: tuple[Any, ...]
    x64: bool
    precision: str
    mesh: Any


class _Group:
    def __init__(self, fingerprints: dict[Any, Any], source: Any) -> None:
        self.fingerprints = fingerprints
        self.source = source  # Until a program is known, only the very same function may join.


# Groups live as long as a system or JAX's cache names them. A family is those worth comparing.
_families: dict[Hashable, weakref.WeakValueDictionary[int, _Group]] = collections.defaultdict(
    weakref.WeakValueDictionary
)
_group_counts: collections.Counter[Hashable] = collections.Counter()
MANY_VERSIONS = 20
_serial_numbers = itertools.count()
_CONTAINERS = (tuple, list, dict, type(None))


class Membership:
    """What a tree structure holds of a reading. Those of one group are equal."""

    def __init__(self, reading: "Reading", group: _Group) -> None:
        self.reading, self.group = reading, group

    def __hash__(self) -> int:
        return id(self.group)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Membership) and self.group is other.group

    def __repr__(self) -> str:
        return f"{self.reading.usage} at {id(self.group):#x}"


class Reading:
    """A function and its arguments without their numbers, traced once for each type of input.

    Args:
        usage: How messages describe the function.
        call: `call(callee, inputs, args)` calls it.
        structure: That of `(callee, args)`.
        fixed: By their places, the leaves that are not numbers: functions, strings and flags.
        family: Equal for readings that are likely to give the same programs.
    """

    def __init__(
        self,
        usage: str,
        call: Callable[..., Any],
        structure: Any,
        fixed: dict[int, Any],
        family: Hashable,
    ) -> None:
        self.usage, self._call, self._structure, self._fixed = usage, call, structure, fixed
        nodes = list(_nodes(structure))
        # JAX does not tell dataclasses with like fields apart.
        self._source = (structure, [kind for kind, _ in nodes], [*map(_identity, fixed.values())])
        # The library's own formulas read no variables, so they need no trace to be compared.
        self._is_ours = all(map(_is_ours, [*jax.tree.leaves(nodes), *fixed.values()]))
        self._family = (usage, family, self._is_ours)
        self._programs: dict[_Call, Program] = {}
        self._membership: Any = None
        self._checked = 0

    @property
    def jaxprs(self) -> list[Any]:
        """Those that it has been traced to so far."""
        return [program.jaxpr for program in self._programs.values()]

    def filled(self, numbers: Any) -> PyTree:
        """`(callee, args)`, with these numbers in them."""
        rest, places = iter(numbers), range(self._structure.num_leaves)
        return self._structure.unflatten(
            self._fixed[i] if i in self._fixed else next(rest) for i in places
        )

    def __call__(self, numbers: Any, inputs: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten((list(numbers), inputs))
        settings = jax.config.jax_enable_x64, matmul_precision(), jax.sharding.get_abstract_mesh()
        call = _Call(structure, tuple(map(jax.typeof, leaves)), *settings)
        # The group is the one in whose name this is being compiled, even if the list has grown.
        listed = (self._membership or self.membership()).group.fingerprints
        program = self._program(call)
        if listed.setdefault(call, program.fingerprint) != program.fingerprint:
            listed[object()] = None  # Two members disagree within one trace: all must leave.
        return program(*leaves)

    def _program(self, call: _Call) -> Program:
        def function(*leaves: Any) -> Any:
            numbers, inputs = call.structure.unflatten(leaves)
            callee, args = self.filled(numbers)
            return self._call(self.usage, callee, inputs, args)

        if call not in self._programs:
            self._programs[call] = Program(function, *call.types)
        return self._programs[call]

    def membership(self) -> Membership:
        """Its place in a group whose programs are all its own too."""
        held = self._membership
        if held is None or len(held.group.fingerprints) != self._checked:
            failed: set[_Call] = set()
            if held is None or not (self._is_ours or self._agrees(held.group, failed)):
                held = self._membership = Membership(self, self._group(failed))
            self._checked = len(held.group.fingerprints)
        return held

    def _group(self, failed: set[_Call]) -> _Group:
        family = _families[self._family]
        for group in list(family.values()):
            if group.fingerprints and not self._is_ours:
                if self._agrees(group, failed):
                    return group
            elif not self._programs and self._is_source_of(group):
                return group
        self._note_new_group()
        known = {call: program.fingerprint for call, program in self._programs.items()}
        group = family[next(_serial_numbers)] = _Group(known, None if known else self._source)
        return group

    def _note_new_group(self) -> None:
        _group_counts[self._family] += 1
        if _group_counts[self._family] == MANY_VERSIONS and not self._is_ours:
            warn(
                f"{self.usage} has been compiled in {MANY_VERSIONS} versions, as it reads a number "
                "or an array that keeps changing. Pass that as an argument, as in newtonian(f, k) "
                "or extra=jax.tree_util.Partial(f, k), and it compiles once"
            )

    def _is_source_of(self, group: _Group) -> bool:
        try:
            return bool(group.source == self._source)
        except ValueError:  # a structure that holds arrays
            return False

    def _agrees(self, group: _Group, failed: set[_Call]) -> bool:
        for call, fingerprint in list(group.fingerprints.items()):
            if call not in self._programs:
                # Which values vary over devices is traced only inside the `shard_map` itself.
                if fingerprint is None or call in failed or any(a.mat.varying for a in call.types):
                    return False
                try:
                    with (
                        jax.enable_x64(call.x64),
                        jax.default_matmul_precision(call.precision),
                        jax.sharding.use_abstract_mesh(call.mesh),
                    ):
                        self._program(call)
                except Exception:  # these inputs were another function's, and may not suit this one
                    failed.add(call)
                    return False
            if self._programs[call].fingerprint != fingerprint:
                return False
        return True


def _nodes(structure: Any) -> Iterator[tuple[type, Any]]:
    """The class and the static data of each container in a tree structure."""
    if (node := structure.node_data()) is not None:
        yield node
        for child in structure.children():
            yield from _nodes(child)


def _identity(leaf: Any) -> Any:
    return type(leaf), leaf if isinstance(leaf, Hashable) else id(leaf)


def _is_ours(part: Any, depth: int = 8) -> bool:
    """Whether it is a plain value, or library code that holds nothing of the user's."""
    if isinstance(part, str | int | float) or any(part is kind for kind in _CONTAINERS):
        return True
    if not depth or not str(getattr(part, "__module__", "")).startswith("jaxsplit."):
        return False
    if isinstance(part, jax.custom_jvp):
        return _is_ours(part.fun, depth)
    if isinstance(part, types.FunctionType):
        return all(_is_ours(cell.cell_contents, depth - 1) for cell in part.__closure__ or ())
    if isinstance(part, type):
        return True
    return dataclasses.is_dataclass(part) and all(map(_is_ours, vars(part).values()))
