"""F, J or a constraint's G as the user gave it, split into its kinds of term."""

import warnings
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression
from fd_bddc.common.arrays import Values
from fd_bddc.problems.datum import describe
from fd_bddc.problems.sampling import is_number, number_values

Load = tuple[ufl.form.BaseForm, Expression]


class Given:
    """The sum of the `integrals`, the `points`, a `number`, and the `loads` times their weights.

    A load is a term with no integrand: a Cofunction, or whatever else assembles to one.
    """

    def __init__(self, name: str, given: Any, may_be_number: bool = False) -> None:
        self.name = name
        if isinstance(given, ufl.form.BaseForm) and not isinstance(given, ufl.Form) and not all(
                isinstance(part, ufl.Form | fd.Cofunction) for part, _ in summands(given)):
            given = expand_derivatives(given)  # The derivative of a sum may turn out to be a Form.
        self.loads: list[Load] = [(part, self._weight(weight)) for part, weight in summands(given)
                                  if not isinstance(part, ufl.Form)]
        #: The part that is no integral, but an expression of Constants and Real Functions.
        self.number: Expression = ufl.zero()
        if may_be_number and is_number(given):
            self.number, given = given, ufl.Form([])
        elif isinstance(given, ufl.FormSum) and len(self.loads) < len(given.components()):
            given = given.components()[0]  # UFL has summed all Forms into the first.
        #: The integrals over the mesh. Until `form_checks.check_form` has passed it, this may be
        #: anything that the user gave.
        self.integrals: ufl.Form = given
        #: The integrals over a VertexOnlyMesh.
        self.points: list[ufl.Integral] = [
            i for i in (self.integrals.integrals() if isinstance(given, ufl.Form) else ())
            if _firedrake.parent_of_points(i.ufl_domain())]
        if self.points:
            self.integrals = ufl.Form([i for i in self.integrals.integrals()
                                       if not _firedrake.parent_of_points(i.ufl_domain())])

    def coefficients(self) -> list[fd.Function]:
        """The Functions in the integrals, the `number` and the loads' weights, but not in the
        loads."""
        expressions = [self.number, *(weight for _, weight in self.loads),
                       *(integral.integrand() for integral in self.points)]
        return [*self.integrals.coefficients(),
                *(f for expression in expressions for f in extract_coefficients(expression))]

    def forms(self, form: ufl.Form) -> list[ufl.Form]:
        """Split the `integrals`, or a `form` made from them, so that Firedrake can assemble each.

        Firedrake refuses ``subdomain_data`` twice in one form, or beside a marked dx. Beside a
        plain dx, it confines that to the subset too, which would leave F no equation elsewhere. In
        these cases each integral with ``subdomain_data`` becomes a form of its own.
        """
        subsets = [i for i in form.integrals() if i.subdomain_data() is not None]
        others = [i for i in form.integrals() if i.subdomain_data() is None]
        if len(subsets) == 1 and not form.arguments() and all(
                i.subdomain_id() == "everywhere" for i in others if i.integral_type() == "cell"):
            return [form]
        return [ufl.Form(part) for part in (others, *([i] for i in subsets)) if part]

    def warn_if_confined(self) -> None:
        """Warn if Firedrake will confine a plain dx to the subset of another integral."""
        for form in self.forms(self.integrals):
            if len({i.subdomain_data() is None for i in form.integrals_by_type("cell")}) > 1:
                warnings.warn(
                    f"{self.name} has a plain dx beside one with subdomain_data. Firedrake then "
                    "integrates both over the subset alone, and so does fd_bddc. For the whole "
                    "mesh, use a marker or an indicator in place of subdomain_data.", stacklevel=7)

    def split_loads(self, controls: Sequence[fd.Function]) -> tuple[list[Load], list[Load]]:
        """The loads that are data, and those whose weights hold a control."""
        free = [set(controls).isdisjoint(extract_coefficients(weight)) for _, weight in self.loads]
        data, others = ([load for load, is_free in zip(self.loads, free, strict=True)
                         if is_free == wanted] for wanted in (True, False))
        return data, others

    def _weight(self, weight: object) -> Expression:
        try:
            if is_number(weight := ufl.as_ufl(weight)):
                return weight
        except ValueError:
            pass
        raise ValueError(f"{self.name} multiplies a Cofunction by {describe(weight)}. Give a "
                         "number, a Constant or a Real Function.")


def load_values(loads: Sequence[Load]) -> Values:
    """The rank's own values of the sum of some loads, as they are now."""
    return sum((number_values(weight)[0] * _firedrake.values_of(fd.assemble(load))
                for load, weight in loads), 0.0)


def summands(given: object) -> list[tuple[ufl.form.BaseForm, object]]:
    """The terms of a FormSum, each with its weight. Anything else has none."""
    if isinstance(given, ufl.FormSum):
        return list(zip(given.components(), given.weights(), strict=True))
    return []
