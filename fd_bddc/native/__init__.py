"""Compiles C++ and calls it, with each call checked against the function's own signature.

``binding.hpp`` is the other side, and says how to write an entry point.
"""

import ctypes
import hashlib
import os
import shlex
import weakref
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from pyop2.compilation import load

_BINDING = Path(__file__).with_name("binding.hpp")
# PyOP2's -ffast-math would remove the checks for NaN.
_FLAGS = ("-std=c++17", "-O3", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=fast",
          "-fopenmp-simd", "-Wno-psabi")
_MESSAGE_SIZE = 256
# By the values of `binding::Outcome`.
_EXCEPTIONS = {1: ValueError, 2: MemoryError, 3: RuntimeError}


class _Value(ctypes.Structure):
    """One argument, or a result, laid out as ``binding::Value``."""

    _fields_ = [("address", ctypes.c_void_p), ("rows", ctypes.c_size_t),
                ("columns", ctypes.c_size_t), ("number", ctypes.c_double),
                ("owner", ctypes.c_void_p), ("destroy", ctypes.c_void_p)]

    def free(self) -> None:
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.destroy)(self.owner)


class Handle:
    """A C++ object, which lives as long as its handle."""

    def __init__(self, class_name: str, value: _Value) -> None:
        self.class_name, self.address = class_name, value.address
        weakref.finalize(self, _Value.from_buffer_copy(value).free)


class _EntryPoint:
    """One exported function."""

    def __init__(self, library: ctypes.CDLL, name: str) -> None:
        self._name, self._function = name, getattr(library, f"call_{name}")
        signature = getattr(library, f"signature_of_{name}")
        signature.restype = ctypes.c_char_p
        self._result, *self._parameters = (word.split(":") for word in signature().decode().split())

    def __call__(self, *arguments: object) -> Any:
        if len(arguments) != len(self._parameters):
            raise TypeError(f"The kernel {self._name} takes {len(self._parameters)} arguments, "
                            f"not {len(arguments)}.")
        values = (_Value * (1 + len(arguments)))()
        # Converted arrays must outlive the call.
        converted = [self._pass(number, argument, values[number])
                     for number, argument in enumerate(arguments, 1)]
        message = ctypes.create_string_buffer(_MESSAGE_SIZE)
        if outcome := self._function(values, message):
            raise _EXCEPTIONS[outcome](
                f"fd_bddc's kernel {self._name} stopped: "
                f"{message.value.decode() or 'it ran out of memory'}.")
        del converted
        return self._receive(values[0])

    def _pass(self, number: int, argument: Any, value: _Value) -> object:
        """Check an argument and put it in `value`. Returns what `value` then points into."""
        kind, detail, *axes = self._parameters[number - 1]
        if kind == "object" and isinstance(argument, Handle) and argument.class_name == detail:
            value.address = argument.address
            return argument
        if kind == "number" and np.ndim(argument) == 0 and _fits(np.asarray(argument), detail):
            value.number = argument
            return argument
        if axes and isinstance(argument, np.ndarray) and argument.ndim == int(axes[0]):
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
                        f"{':'.join(self._parameters[number - 1])}, but it is {found}.")

    def _receive(self, value: _Value) -> object:
        kind, detail = self._result
        if kind == "number":
            return np.dtype(detail).type(value.number).item()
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


def _fits(array: NDArray[Any], dtype: str) -> bool:
    """Whether converting to this type loses nothing."""
    if np.can_cast(array.dtype, dtype):
        return True
    limits = np.iinfo(np.int32)
    return (dtype == "int32" and array.dtype.kind in "iu"
            and limits.min <= array.min(initial=0) and array.max(initial=0) <= limits.max)


@cache
def _source(main: Path) -> str:
    """A translation unit whose text, the key of PyOP2's cache, changes with any header too."""
    files = [main, _BINDING, *sorted(main.parent.glob("*.hpp"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files))
    return f'// {digest.hexdigest()}\n#include "{main.name}"\n'


class Library:
    """The entry points of a C++ file, as methods. Creating one is collective.

    The environment variable ``FD_BDDC_CXXFLAGS`` adds compiler flags, such as a sanitizer's.
    """

    def __init__(self, main: Path, comm: MPI.Comm) -> None:
        flags = (*_FLAGS, f"-I{main.parent}", f"-I{_BINDING.parent}",
                 *shlex.split(os.environ.get("FD_BDDC_CXXFLAGS", "")))
        self._library = load(_source(main), "cpp", cppargs=flags, comm=comm)

    def __getattr__(self, name: str) -> _EntryPoint:
        entry_point = vars(self)[name] = _EntryPoint(self._library, name)
        return entry_point
