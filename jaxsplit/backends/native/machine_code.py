"""Compile LLVM's text, keep the result wherever JAX keeps its own programs, and load it."""

import contextlib
import ctypes
import hashlib
import itertools
import os
import re
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import llvmlite.binding as llvm

from jaxsplit.backends.native.processor import Processor, compiler_version
from jaxsplit.backends.scalar.statements import Unsupported

_FORMAT = b"jaxsplit machine code 1\n"
_DIGEST_BYTES = 32
_DECLARATION = r"^declare [^@]+@(\w+)\((.*)\)"


def digest_of(processor: Processor, *parts: object) -> bytes:
    """Equal only for the same parts, compiled by the same LLVM for the same processor."""
    return hashlib.sha256(repr((compiler_version(), processor, parts)).encode()).digest()


def object_code(processor: Processor, text: str, level: int) -> bytes:
    """From the cache if it is there and whole. Trouble with the cache costs only time."""
    key, folder = digest_of(processor, text, level), jax.config.jax_compilation_cache_dir
    if not folder or not jax.config.jax_enable_compilation_cache or "://" in folder:
        return processor.object_code(text, level)
    entry = Path(folder) / f"jaxsplit-{key.hex()}-cache"
    with contextlib.suppress(OSError):
        stored = entry.read_bytes()
        code = stored[len(_FORMAT) + _DIGEST_BYTES :]
        if stored == _sealed(key, code):
            return code
    code = processor.object_code(text, level)
    with contextlib.suppress(OSError):
        _write_whole(entry, _sealed(key, code))
    return code


def _sealed(key: bytes, code: bytes) -> bytes:
    return _FORMAT + hashlib.sha256(key + code).digest() + code


def _write_whole(entry: Path, content: bytes) -> None:
    entry.parent.mkdir(parents=True, exist_ok=True)
    if jax.config.jax_compilation_cache_max_size != -1:
        # JAX then evicts entries by the times in these files, and fails on one that has none.
        stamp = entry.with_name(entry.name.removesuffix("cache") + "atime")
        stamp.write_bytes(time.time_ns().to_bytes(8, "little"))
    with tempfile.NamedTemporaryFile(dir=entry.parent, prefix=entry.name, delete=False) as file:
        file.write(content)
    os.replace(file.name, entry)


def _scipy_function(name: str, arguments: int) -> int:
    """The address of the form for doubles of a function in SciPy's interface for Cython."""
    from scipy.special import cython_special

    prototype = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    signature_of = prototype(("PyCapsule_GetName", ctypes.pythonapi))
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address_of = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    for key, capsule in cython_special.__pyx_capi__.items():
        signature = signature_of(capsule)
        is_for_doubles = signature.startswith(b"double (" + b"double, " * arguments + b"int")
        if re.fullmatch(rf"(__pyx_fuse_\d)?{name}", key) and is_for_doubles:
            return address_of(capsule, signature)
    raise Unsupported(f"this version of SciPy has no C function '{name}'")


def _address_of(name: str, arguments: str) -> int:
    if name.startswith("scipy_"):
        return _scipy_function(name.removeprefix("scipy_"), arguments.count("double"))
    if (function := getattr(ctypes.CDLL(None), name, None)) is None:
        raise Unsupported(f"the C library has no function '{name}'")
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class Linker:
    """Puts compiled code in this process's memory."""

    def __init__(self, processor: Processor) -> None:
        try:
            llvm.check_jit_execution()
        except OSError:
            raise Unsupported("the system lets no process run code that it has made") from None
        self._processor, self._numbers = processor, itertools.count()
        self._jit = llvm.create_lljit_compiler(processor.machine(0), use_jit_link=True)

    def load(self, texts: Sequence[tuple[str, int]], names: Sequence[str]) -> llvm.ResourceTracker:
        """Each text, optimized at its level. The result maps `names` to addresses until closed."""
        library = llvm.JITLibraryBuilder().add_current_process()
        for text, level in texts:
            library.add_object_img(object_code(self._processor, text, level))
        declared = (re.findall(_DECLARATION, text, re.MULTILINE) for text, _ in texts)
        for name, arguments in set(itertools.chain(*declared)):
            library.import_symbol(name, _address_of(name, arguments))
        for name in names:
            library.export_symbol(name)
        return library.link(self._jit, f"program{next(self._numbers)}")
