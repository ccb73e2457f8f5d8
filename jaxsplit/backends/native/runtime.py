"""Register `runtime.ll` with XLA, and keep a program's code for as long as it may be called."""

import ctypes
import functools
import importlib.resources
import mmap
import os
import threading
import weakref
from typing import Any

import jax

from jaxsplit.backends.native import machine_code
from jaxsplit.backends.native.orbits import Source
from jaxsplit.backends.native.processor import host
from jaxsplit.backends.scalar.statements import Unsupported

RUN, POLL = "jaxsplit_native_1", "jaxsplit_poll_1"
"""XLA's names for the two handlers."""

# The sizes of XLA's call frame, metadata, list of buffers and attributes, as `runtime.ll` has them.
_KNOWN_SIZES = [168, 36, 40, 48]
_EXPORTS = "settings", "on_interrupt", "instantiate", "execute", "release", "poll"
_QUEUE_HEADER = 8 * 40
_MOST_UNUSED = 16  # programs that nothing needs now, but that a new shape of batch may need again
_Word, _Pointer = ctypes.c_int64, ctypes.c_void_p


class _Settings(ctypes.Structure):
    _fields_ = [
        ("interrupted", _Word),
        ("threads", _Word),
        ("programs", _Pointer),
        ("state_type", _Word),
        ("python_handler", _Pointer),
        ("sizes", _Word * 4),
        ("huge_pages", _Word),
    ]


class _LoopRecord(ctypes.Structure):
    _fields_ = [("function", _Pointer), ("offset", _Word), ("carried", _Word), ("words", _Word)]


class _ProgramRecord(ctypes.Structure):
    _fields_ = [
        ("next", _Pointer),
        ("key", _Word),
        ("executables", _Word),
        ("setup", _Pointer),
        ("orbit", _Pointer),
        *(
            (name, _Word)
            for name in ("shared_bytes", "frame_bytes", "lanes", "loop_count", "queue_bytes")
        ),
        ("loops", ctypes.POINTER(_LoopRecord)),
        ("frames", _Word),
    ]


class _TypeInfo(ctypes.Structure):
    _fields_ = [("size", _Word), ("extension", _Pointer), ("release", _Pointer)]


class Claim:
    """Keeps a program loaded between its lowering and XLA's making an executable of that."""

    def __init__(self, key: int) -> None:
        self.key = key


def thread_limit() -> int:
    """The cores that the process may use, or `JAXSPLIT_THREADS` if that is fewer."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    if not (wanted := os.environ.get("JAXSPLIT_THREADS", "").strip()):
        return cores
    if not wanted.isdecimal() or int(wanted) < 1:
        raise ValueError(f"JAXSPLIT_THREADS is {wanted!r}: give a whole number from 1, or unset it")
    return min(cores, int(wanted))


def _aligned(size: int) -> int:
    # An odd number of cache lines keeps the frames from all falling into the same few sets.
    return 64 * (-(-size // 64) | 1)


class Runtime:
    """There is one for the process, and it is never freed, as XLA may call it while Python ends."""

    def __init__(self) -> None:
        text = importlib.resources.files(__package__).joinpath("runtime.ll").read_text("utf-8")
        self._linker = machine_code.Linker(host())
        self._code = self._linker.load([(text, 1)], _EXPORTS)
        self.settings = _Settings.from_address(self._code["settings"])
        self.settings.huge_pages = getattr(mmap, "MADV_HUGEPAGE", 0)
        self.on_interrupt = self._code["on_interrupt"]
        self._type = _TypeInfo(ctypes.sizeof(_TypeInfo), None, self._code["release"])
        self._loaded: dict[int, tuple[Any, _ProgramRecord]] = {}  # the least recently used first
        self._claims: weakref.WeakValueDictionary[int, Claim] = weakref.WeakValueDictionary()
        self._spare: list[_ProgramRecord] = []
        self._lock = threading.Lock()
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))
        self._register()

    def _register(self) -> None:
        capsule = jax.ffi.pycapsule
        jax.devices("cpu")  # until then, JAX would only note the handlers
        jax.ffi.register_ffi_target(POLL, capsule(self._code["poll"]))
        if (sizes := list(self.settings.sizes)) != _KNOWN_SIZES:
            raise Unsupported(f"XLA's call frame has an unknown layout, with the sizes {sizes}")
        number = ctypes.addressof(self.settings) + _Settings.state_type.offset
        parts = {"type_id": capsule(number), "type_info": capsule(ctypes.addressof(self._type))}
        jax.ffi.register_ffi_type(RUN, parts)  # type: ignore[arg-type]
        stages = {stage: capsule(self._code[stage]) for stage in ("instantiate", "execute")}
        jax.ffi.register_ffi_target(RUN, stages)

    def load(self, source: Source, level: int) -> Claim:
        """Compile a program unless it is loaded. `level` is that for the code outside the steps."""
        key = int.from_bytes(machine_code.digest_of(host(), source, level)[:8], signed=True) or 1
        with self._lock:
            is_new = key not in self._loaded
            self._loaded[key] = (
                self._compiled(key, source, level) if is_new else self._loaded.pop(key)
            )
            claim = self._claims.setdefault(key, Claim(key))
            self._free_unused()
        return claim

    def _compiled(self, key: int, source: Source, level: int) -> tuple[Any, _ProgramRecord]:
        steps = [f"steps{number}" for number in range(len(source.loops))]
        texts = [(source.orbits, level), (source.steps, 2)]
        code = self._linker.load(texts, ["setup", "orbit", *steps])
        record = self._spare.pop() if self._spare else self._new_record()
        loops = [
            _LoopRecord(code[name], *layout)
            for name, layout in zip(steps, source.loops, strict=True)
        ]
        most_words = max((layout.words for layout in source.loops), default=0)
        record.setup, record.orbit = code["setup"], code["orbit"]
        record.shared_bytes, record.frame_bytes = map(
            _aligned, (source.shared_bytes, source.frame_bytes)
        )
        record.lanes, record.frames, record.loop_count = source.lanes, source.frames, len(loops)
        record.queue_bytes = _aligned(_QUEUE_HEADER + 8 * most_words * source.lanes)
        record.loops, record.key = (_LoopRecord * len(loops))(*loops), key
        return code, record

    def _new_record(self) -> _ProgramRecord:
        """Records stay in the list, which other threads walk, and are used again."""
        record = _ProgramRecord(next=self.settings.programs)
        self.settings.programs = ctypes.addressof(record)
        return record

    def _free_unused(self) -> None:
        # A claim is looked at first: an executable can be made only while one stands.
        loaded = self._loaded.items()
        unused = [key for key, (_, r) in loaded if key not in self._claims and not r.executables]
        for key in unused[:-_MOST_UNUSED]:
            code, record = self._loaded.pop(key)
            record.key = 0
            self._spare.append(record)
            code.close()

    @property
    def program_count(self) -> int:
        """How many are loaded."""
        return len(self._loaded)


_one_at_a_time = threading.Lock()


@functools.cache
def _started() -> Runtime | str:
    """It, or the reason why there is none."""
    try:
        return Runtime()
    except Unsupported as reason:
        return str(reason)
    except RuntimeError as error:
        return f"LLVM or XLA does not accept our handlers: {error}"


def runtime() -> Runtime:
    """That of the process, with the present limit on threads."""
    with _one_at_a_time:
        started = _started()
    if isinstance(started, str):
        raise Unsupported(started)
    started.settings.threads = thread_limit()
    return started
