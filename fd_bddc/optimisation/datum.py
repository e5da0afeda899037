"""One datum of a problem: its type checks, and its values where the discretisation takes them."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_arguments
from ufl.domain import extract_domains

from fd_bddc import _firedrake
from fd_bddc.common import Floats, anywhere, fingerprint, raise_together

Values = Floats | float


class Datum:
    """A scalar number, Constant, Function or expression on one of `meshes`."""

    def __init__(self, name: str, given: Any, meshes: tuple[Any, ...]) -> None:
        self.name, self.given, self._comm = name, given, meshes[0].comm
        if isinstance(given, Real):
            # As a Constant, another number needs no new kernel.
            given = fd.Constant(float(given))
        if not isinstance(given, ufl.core.expr.Expr) or given.ufl_shape or extract_arguments(given):
            raise ValueError(f"{name} = {self.given!r} is not a scalar datum. Give a number, a "
                             "Constant, a Function or a UFL expression.")
        self.expression = given
        domains = extract_domains(given)
        if any(domain not in meshes for domain in domains):
            raise ValueError(f"{name} = {given} lives on another mesh than V. Interpolate it onto "
                             "the mesh of V.")
        self.uniform = not domains
        self._inputs = _firedrake.terminal_data(given) + [d.coordinates.dat for d in domains]
        self._seen: list[bytes] = []
        self._values: Values | None = None

    def is_zero(self) -> bool:
        """Whether it is zero, and will stay so."""
        return isinstance(self.given, Real) and self.given == 0

    def sample(self, evaluate: Callable[[Any], Floats]) -> Values:
        """A number if it is uniform, else `evaluate` of it, kept until an input changes."""
        if self.uniform:
            try:
                return float(self.expression if isinstance(self.expression, fd.Constant)
                             else self.expression(()))
            except (ArithmeticError, TypeError, ValueError):
                return np.nan
        now = [fingerprint(data.data_ro) for data in self._inputs]
        if self._values is None or anywhere(self._comm, now != self._seen):
            self._values, self._seen = evaluate(self.expression), now
        return self._values

    def require(self, values: Values, valid: Any, demand: str) -> None:
        """Raise on all ranks unless `valid` holds everywhere."""
        error = None
        if not np.all(valid):
            value = np.broadcast_to(values, np.shape(valid))[~np.asarray(valid)].flat[0]
            found = f"= {value:g}" if self.uniform else f"takes the value {value:g}"
            error = ValueError(f"{self.name} {found}, but it must be {demand}.")
        raise_together(self._comm, error)

    def checked(self, evaluate: Callable[[Any], Floats], sign: str = "") -> Values:
        """`sample`, which must be finite and may have to be "positive" or "zero or positive"."""
        values = self.sample(evaluate)
        self.require(values, np.isfinite(values), "finite")
        if sign:
            self.require(values, values > 0 if sign == "positive" else values >= 0, sign)
        return values
