"""The processor that code is made for, and LLVM's compiler for it."""

import functools
import os
import sys
from typing import NamedTuple

import llvmlite.binding as llvm

from jaxsplit.backends.scalar.statements import Unsupported


class Processor(NamedTuple):
    """In LLVM's words: a target triple, a model, and features such as `+avx2`."""

    triple: str
    model: str
    features: str

    @property
    def vector_bytes(self) -> int:
        """The size of its vectors. It must have a fused multiply-add, which the rules rely on."""
        features = set(self.features.split(","))
        if self.triple.startswith(("aarch64", "arm64")):
            return 16
        if self.triple.startswith("x86_64") and {"+avx2", "+fma"} <= features:
            return 64 if {"+avx512f", "+avx512dq", "+avx512vl"} <= features else 32
        raise Unsupported(
            f"the processor ({self.model}) is neither x86-64 with AVX2 nor 64-bit Arm"
        )

    @property
    def attributes(self) -> str:
        """Those of every function."""
        bits = 8 * self.vector_bytes
        return f'attributes #0 = {{ nounwind "prefer-vector-width"="{bits}" }}'

    def machine(self, level: int) -> llvm.TargetMachine:
        """A code generator that optimizes at this level."""
        _initialize()
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(self.model, self.features, level, "pic", "small")

    def object_code(self, text: str, level: int) -> bytes:
        """An object file. LLVM only chooses instructions: the scalar form is simplified already."""
        with (
            llvm.create_context() as context,
            llvm.parse_assembly(text, context) as module,
            self.machine(level) as machine,
        ):
            module.triple, module.data_layout = self.triple, str(machine.target_data)
            module.verify()  # a fault in the text would otherwise end the process
            return machine.emit_object(module)


@functools.cache
def _initialize() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


@functools.cache
def host() -> Processor:
    """That of this machine."""
    if os.name != "posix" or sys.maxsize < 2**32:
        raise Unsupported("the operating system is not a 64-bit one with POSIX threads")
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask every system
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def compiler_version() -> str:
    """That of LLVM."""
    return str(llvm.llvm_version_info)
