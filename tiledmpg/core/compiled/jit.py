"""Compile kernels once, and keep them in a cache that may be shared, damaged or read-only.

Numba's own index can mix up entries when processes start together, trusts damaged files, and
misses changes to inlined code. Here each entry is one checksummed file, named by all it rests on.
"""

import contextlib
import functools
import hashlib
import inspect
import logging
import os
import pickle
import re
import sys
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba.extending
import platformdirs
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger(__name__)
_MODULE_NAME = re.compile(rb"\btiledmpg(?:\.\w+)+")
_DIGEST_BYTES = 32
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is serial and releases the GIL."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _KernelCache(function.__module__, function.__name__)
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """Compile a function that only kernels call, into its callers.

    It cannot allocate, which spares the reference counting of its array arguments.
    """
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False, **_OPTIONS}
    return cast(Function, numba.njit(**options)(function))


def subroutine(function: Function) -> Function:
    """Like `inline`, for a function too large to be copied into each caller."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's decorator for a function that writes its own LLVM code, with a type for mypy."""
    return cast(Callable[..., Any], numba.extending.intrinsic(function))


def cache_folders() -> list[Path]:
    """Where kernels are kept, best first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "tiledmpg", *_private_temporary_folder()]
    return [platformdirs.user_cache_path("tiledmpg"), *_private_temporary_folder()]


def _private_temporary_folder() -> list[Path]:
    """A fallback for read-only homes. Entries are code, so nobody else may write there."""
    if not hasattr(os, "getuid"):
        return []
    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"tiledmpg-kernels-{os.getuid()}"
        if not os.path.lexists(folder):
            return [folder]
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return [folder]
    return []


@functools.cache
def source_digest(module: str) -> str:
    """A digest of a module's source and of all that it imports of ours, wherever those lie."""
    sources, waiting = dict[str, bytes](), [module]
    for name in waiting:
        if name not in sources and (loaded := sys.modules.get(name)) and loaded.__file__:
            sources[name] = Path(loaded.__file__).read_bytes()
            whole = [each.__name__ for each in vars(loaded).values() if inspect.ismodule(each)]
            # A package also holds whichever of its modules happen to be loaded.
            names = [] if hasattr(loaded, "__path__") else map(str.encode, whole)
            waiting += map(bytes.decode, _MODULE_NAME.findall(b" ".join([sources[name], *names])))
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()


@functools.cache
def _announce_compiling() -> None:
    _log.info("Compiling kernels for this CPU. This happens once and takes some seconds.")


class _KernelCache(NullCache):  # type: ignore[misc]
    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name

    def _file_name(self, signature: Any, codegen: Any) -> str:
        key = (signature, codegen.magic_tuple(), numba.__version__, sys.version)
        digest = hashlib.sha256(f"{key}{source_digest(self._module)}".encode()).hexdigest()
        return f"{self._module}.{self._name}-{digest[:24]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Loading needs only the runtime. All of Numba's registries would take half a second.
        rtsys.initialize(target_context)
        name = self._file_name(tuple(sig), target_context.codegen())
        for folder in cache_folders():
            # Whatever is wrong with an entry, compiling again is the cure.
            with contextlib.suppress(Exception):
                stored = (folder / name).read_bytes()
                digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
                if hashlib.sha256(payload).digest() == digest:
                    return CompileResult._rebuild(target_context, *pickle.loads(payload))
        _announce_compiling()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        name = self._file_name(tuple(sig), cres.codegen)
        for folder in cache_folders():
            with contextlib.suppress(Exception):
                # An environment without constants is never read, but imports its module.
                *parts, environments = cres._reduce()
                used = tuple(each for each in environments if each.consts)
                payload = numba.core.serialize.dumps((*parts, used))
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                scratch = folder / f"{uuid.uuid4().hex}.tmp"
                scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
                scratch.replace(folder / name)
                return
