"""Compiles C++ and calls it, with each call checked against the function's own signature.

``binding.hpp`` is the other side, and says how to write an entry point.
"""

import ctypes
import hashlib
import os
import shlex
import sys
import weakref
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from pyop2.compilation import load
from pyop2.configuration import configuration

from fd_bddc.common import threads

_HERE = Path(__file__).parent
# PyOP2's -ffast-math would remove the checks for NaN.
_FLAGS = ("-std=c++17", "-O2", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=fast",
          "-fopenmp-simd", "-Wno-psabi", "-pthread", "-fvisibility=hidden")
_MESSAGE_SIZE, _MOST_WORDS = 256, 24
_LOADED: set[Path] = set()
# By the values of `binding::Outcome`.
_EXCEPTIONS = {1: ValueError, 2: MemoryError, 3: RuntimeError}


class _Value(ctypes.Structure):
    """One argument, or a result, laid out as ``binding::Value``."""

    _fields_ = [("address", ctypes.c_void_p), ("rows", ctypes.c_size_t),
                ("columns", ctypes.c_size_t), ("number", ctypes.c_double),
                ("owner", ctypes.c_void_p), ("destroy", ctypes.c_void_p)]

    def free(self) -> None:
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.destroy)(self.owner)


class _Word(ctypes.Structure):
    """What a parameter or a result is, laid out as ``binding::Word``."""

    _fields_ = [("kind", ctypes.c_char_p), ("detail", ctypes.c_char_p), ("axes", ctypes.c_int)]

    def decoded(self) -> tuple[str, Any, int]:
        """The kind, the detail and the axes. The detail is a class's name, or else a dtype."""
        kind, detail = self.kind.decode(), self.detail.decode()
        return kind, detail if kind in ("object", "nothing") else np.dtype(detail), self.axes


class Handle:
    """A C++ object, which lives as long as its handle."""

    def __init__(self, class_name: str, value: _Value) -> None:
        self.class_name, self.address = class_name, value.address
        weakref.finalize(self, _Value.from_buffer_copy(value).free)


class _EntryPoint:
    """One exported function."""

    def __init__(self, library: ctypes.CDLL, name: str) -> None:
        self._name, self._function = name, getattr(library, f"call_{name}")
        self._guard, words = library.call_guarded, (_Word * _MOST_WORDS)()
        count = getattr(library, f"signature_of_{name}")(words)
        self._result, *self._parameters = (word.decoded() for word in words[:count])

    def __call__(self, *arguments: object) -> Any:
        if len(arguments) != len(self._parameters):
            raise TypeError(f"The kernel {self._name} takes {len(self._parameters)} arguments, "
                            f"not {len(arguments)}.")
        values = (_Value * (1 + len(arguments)))()
        # Converted arrays must outlive the call.
        converted = [self._pass(number, argument, values[number])
                     for number, argument in enumerate(arguments, 1)]
        message = ctypes.create_string_buffer(_MESSAGE_SIZE)
        if outcome := self._guard(self._function, values, threads.count(), message):
            raise _EXCEPTIONS[outcome](
                f"fd_bddc's kernel {self._name} stopped: "
                f"{message.value.decode() or 'it ran out of memory'}.")
        del converted
        return self._receive(values[0])

    def _pass(self, number: int, argument: Any, value: _Value) -> object:
        """Check an argument and put it in `value`. Returns what `value` then points into."""
        kind, detail, axes = self._parameters[number - 1]
        if kind == "object" and isinstance(argument, Handle) and argument.class_name == detail:
            value.address = argument.address
            return argument
        if kind == "number" and not (given := np.asarray(argument)).ndim and _fits(given, detail):
            value.number = argument
            return argument
        if (kind in ("in", "out") and isinstance(argument, np.ndarray)
                and argument.ndim in ((axes,) if axes else (1, 2))):
            if kind == "in" and _fits(argument, detail):
                argument = np.ascontiguousarray(argument, detail)
            if (argument.dtype == detail and argument.flags.c_contiguous
                    and (kind == "in" or argument.flags.writeable)):
                value.address = argument.ctypes.data
                value.rows, value.columns = (*argument.shape, 1)[:2]
                return argument
        found = (f"an array of {argument.dtype} with the shape {argument.shape}"
                 if isinstance(argument, np.ndarray) else repr(argument))
        raise TypeError(f"Argument {number} of the kernel {self._name} is declared as "
                        f"{kind}:{detail}:{axes}, but it is {found}.")

    def _receive(self, value: _Value) -> object:
        kind, detail, _ = self._result
        if kind == "number":
            return detail.type(value.number).item()
        if kind == "object":
            return Handle(detail, value)
        if kind == "vector":
            try:
                array = np.empty(value.rows, detail)
                ctypes.memmove(array.ctypes.data, value.address, array.nbytes)
                return array
            finally:
                value.free()
        return None


def _fits(array: NDArray[Any], dtype: np.dtype[Any]) -> bool:
    """Whether converting to this type loses nothing."""
    if array.dtype == dtype or np.can_cast(array.dtype, dtype):
        return True
    return (dtype.kind == "i" and array.dtype.kind in "iu"
            and np.array_equal(array.astype(dtype), array))


@cache
def _source(main: Path) -> str:
    """A translation unit that includes `main`, with a digest of it and of all headers.

    This text is the key of PyOP2's cache, so a change in any header compiles it again.
    """
    files = [main, *sorted([*_HERE.glob("*.hpp"), *main.parent.rglob("*.hpp")])]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files))
    return f'// {digest.hexdigest()}\n#include "{main.name}"\n'


class Library:
    """The entry points of a C++ file, as methods. Creating one is collective.

    The environment variable ``FD_BDDC_CXXFLAGS`` adds compiler flags, such as a sanitizer's.
    """

    def __init__(self, main: Path, comm: MPI.Comm, purpose: str) -> None:
        """`purpose` names it in the notice that a user gets while it compiles."""
        flags = (*_FLAGS, f"-I{main.parent}", f"-I{_HERE}",
                 *shlex.split(os.environ.get("FD_BDDC_CXXFLAGS", "")))
        source = _source(main)
        # PyOP2 does not tell whether it will compile. So a mark stands beside what it has cached.
        mark = Path(configuration["cache_dir"],
                    f"fd_bddc-{hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:16]}")
        is_new = comm.rank == 0 and mark not in _LOADED and not mark.exists()
        if is_new:
            print(f"fd_bddc is compiling its {purpose}. Later runs will find them in the cache.",
                  file=sys.stderr, flush=True)
        self._library = load(source, "cpp", cppargs=flags, comm=comm)
        _LOADED.add(mark)
        if is_new:
            with suppress(OSError):
                mark.touch()

    def __getattr__(self, name: str) -> _EntryPoint:
        entry_point = vars(self)[name] = _EntryPoint(self._library, name)
        return entry_point
