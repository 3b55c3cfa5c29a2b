"""Gives the core a compiler: LLVM, through llvmlite. It is loaded when a run first has something worth compiling.

Without it, the core runs the same steps more slowly, and gives the same results.
"""

import functools
import os
import platform
import threading
from typing import Any

from . import _core

# A process that was forked in the middle of compiling would inherit LLVM's locks, held by a thread that it lacks.
_lock = threading.Lock()
os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@functools.cache
def _load() -> tuple[Any, Any, Any] | str:
    """The binding, a target machine and the engine that holds all machine code; or why there are none."""
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
        # CQTRAJ_ISA may ask for less than the processor has.
        if platform.machine() == "x86_64":
            features += {"avx512": "", "avx2": ",-avx512f", "baseline": ",-avx"}[_core.INSTRUCTION_SET]
        target = llvm.Target.from_triple(llvm.get_process_triple())
        # The engine takes possession of its machine.
        machine, other = (target.create_target_machine(cpu, features, opt=2, jit=True) for _ in range(2))
        return llvm, machine, llvm.create_mcjit_compiler(llvm.parse_assembly(""), other)
    except (ImportError, OSError, RuntimeError) as error:
        return f"{type(error).__name__}: {error}"


def obstacle() -> str | None:
    """Why nothing can be compiled in this process."""
    with _lock:
        loaded = _load()
    return loaded if isinstance(loaded, str) else None


def compile_function(text: str, name: str) -> int:
    """The address of a function in a module of LLVM IR, or 0. The code takes a few pages, and is never freed."""
    with _lock:
        if isinstance(loaded := _load(), str):
            return 0
        llvm, machine, engine = loaded
        with llvm.parse_assembly(text) as module:
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            engine.add_object_file(llvm.ObjectFileRef.from_data(machine.emit_object(module)))
        engine.finalize_object()
        return int(engine.get_function_address(name))


_core.set_compiler(compile_function)
