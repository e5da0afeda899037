"""One datum of a problem: its type checks, and its values where the discretisation takes them."""

from collections.abc import Callable
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_arguments
from ufl.domain import extract_domains

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh
from fd_bddc.common.arrays import Floats, Mask, Values
from fd_bddc.common.collective import anywhere, raise_together
from fd_bddc.common.fingerprint import fingerprint
from fd_bddc.problems.interpolations import Interpolations

Sampler = Callable[[Expression], Floats]


def describe(value: object) -> str:
    """A user's argument in a few words, for a message."""
    if isinstance(value, np.ndarray) and value.ndim:
        return f"an array of shape {value.shape}"
    if callable(value) and hasattr(value, "__name__"):
        return "a Python function"
    text = " ".join((repr(value) if isinstance(value, str) else str(value)).split())
    return text if len(text) <= 60 else text[:57] + "..."


class Datum:
    """A number, Constant, Function or expression on one of `meshes`.

    It is a scalar, or has the given `shape`.
    """

    def __init__(self, name: str, given: object, meshes: tuple[Mesh, ...],
                 shape: tuple[int, ...] = ()) -> None:
        self.name, self._comm = name, meshes[0].comm
        self.given = given = given[()] if isinstance(given, np.ndarray) else given
        self._interpolations = Interpolations()
        self.expression: Expression = self._interpolations.replace(_as_expression(given, shape))
        if (not isinstance(self.expression, ufl.core.expr.Expr)
                or self.expression.ufl_shape not in ((), shape)
                or extract_arguments(self.expression)):
            raise ValueError(f"{name} = {describe(given)} is not a scalar datum"
                             + (f", nor one of the control's shape {shape}. " if shape else ". ")
                             + _remedy(given))
        domains = extract_domains(self.expression)
        if any(domain not in meshes for domain in domains):
            raise ValueError(f"{name} = {describe(given)} lives on another mesh than the state. "
                             "Interpolate it onto the state's mesh.")
        #: Whether it is one number.
        self.uniform = not domains and not self.expression.ufl_shape
        self._inputs = (_firedrake.terminal_data(self.expression)
                        + [domain.coordinates.dat for domain in domains])
        self._seen: list[bytes] = []
        self._values: Values | None = None

    def __str__(self) -> str:
        if self.uniform:
            return f"{self.sample(np.asarray):g}"
        return self.given.name() if isinstance(self.given, fd.Function) else describe(self.given)

    def is_infinite(self) -> bool:
        """Whether it is an infinity, and will stay so."""
        return isinstance(self.given, Real) and abs(self.given) == np.inf

    def is_zero(self) -> bool:
        """Whether it is zero, and will stay so."""
        return isinstance(self.given, Real) and self.given == 0

    def sample(self, evaluate: Sampler) -> Values:
        """The datum's values: one number if it is uniform, and else the result of `evaluate`.

        That result is cached until an input changes.
        """
        if self.uniform:
            try:
                return float(self.expression if isinstance(self.expression, fd.Constant)
                             else self.expression(()))
            except (ArithmeticError, TypeError, ValueError):
                return np.nan
        self._interpolations.refresh()
        now = [fingerprint(data.data_ro) for data in self._inputs]
        if self._values is None or anywhere(self._comm, now != self._seen):
            self._values, self._seen = evaluate(self.expression), now
        return self._values

    def require(self, values: Values, valid: Mask | bool, demand: str) -> None:
        """Raise on all ranks unless `valid` holds everywhere."""
        error = None
        if not np.all(valid):
            value = np.broadcast_to(values, np.shape(valid))[~np.asarray(valid)].flat[0]
            found = f"= {value:g}" if self.uniform else f"takes the value {value:g}"
            error = ValueError(f"{self.name} {found}, but it must be {demand}.")
        raise_together(self._comm, error)

    def checked(self, evaluate: Sampler, sign: str = "") -> Values:
        """`sample`, checked to be finite, and to have the `sign` "positive" or "zero or
        positive"."""
        values = self.sample(evaluate)
        self.require(values, np.isfinite(values), "finite")
        if sign:
            self.require(values, values > 0 if sign == "positive" else values >= 0, sign)
        return values


def _as_expression(given: object, shape: tuple[int, ...]) -> object:
    """Numbers become Constants, so that another number needs no new kernel."""
    if isinstance(given, Real):
        return fd.Constant(float(given))
    if len(shape) == 1 and isinstance(given, tuple | list | np.ndarray) and len(given) == shape[0]:
        parts = [_as_expression(part, ()) for part in given]
        if all(isinstance(part, ufl.core.expr.Expr) and not part.ufl_shape for part in parts):
            return fd.as_vector(parts)
    return given


def _remedy(given: object) -> str:
    if isinstance(given, np.ndarray):
        return "Put nodal values in a Function: Function(V, val=array)."
    if callable(given) and hasattr(given, "__name__"):
        return "Write its formula in UFL, with x = SpatialCoordinate(mesh)."
    return "Give a number, a Constant, a Function or a UFL expression."
