"""From LLVM's assembly to a function for this processor, by way of a cache on disk."""

import ctypes
import hashlib
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import get_host_cpu_features
from numba.misc.appdirs import AppDirs

from gfe_geom.compiler.codegen import NAME
from gfe_geom.runtime.atomic import replacing
from gfe_geom.runtime.notice import compiling

_lock = threading.Lock()
_functions: dict[str, Callable[..., None]] = {}


@cache
def _processor() -> tuple[str, str]:
    """The name and the features that numba compiles for too."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return (
        llvm.get_host_cpu_name() if name is None else name,
        get_host_cpu_features() if features is None else features,
    )


def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(*_processor(), 1, relocation, "jitdefault", jit=True)


@cache
def _tools() -> tuple[Any, Any]:
    """A compiler, and the engine that holds all code, which owns a target of its own."""
    return _target(), llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())


def _folders() -> list[Path]:
    """The places of numba's cache, in its order."""
    chosen = [Path(numba.config.CACHE_DIR) / "gfe_geom"] if numba.config.CACHE_DIR else []
    user = Path(AppDirs("numba", False).user_cache_dir) / "gfe_geom"
    return chosen or [Path(__file__).with_name("__pycache__"), user]


def _seal(name: str, code: bytes) -> bytes:
    """Damaged machine code would crash the process."""
    return hashlib.sha256(name.encode() + code).digest() + code


def _cached(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            content = (folder / f"{name}.code").read_bytes()
            if _seal(name, content[32:]) == content:
                return content[32:]
    return None


def _compiled(name: str, assembly: str) -> bytes:
    with compiling():
        module = llvm.parse_assembly(assembly.replace(f"@{NAME}(", f"@{name}("))
        module.triple = llvm.get_process_triple()
        code: bytes = _tools()[0].emit_object(module)
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(folder / f"{name}.code") as path:
                path.write_bytes(_seal(name, code))
            break
    return code


def load(assembly: str, arguments: int) -> Callable[..., None]:
    """The function of this many arrays that `assembly` defines. It runs without the GIL."""
    key = repr((llvm.llvm_version_info, llvm.get_process_triple(), _processor())) + assembly
    name = f"{NAME}_{hashlib.sha256(key.encode()).hexdigest()[:32]}"
    with _lock:
        if name not in _functions:
            engine = _tools()[1]
            code = _cached(name) or _compiled(name, assembly)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            kind = ctypes.CFUNCTYPE(None, *[ctypes.py_object] * arguments)
            _functions[name] = kind(engine.get_function_address(name))
        return _functions[name]
