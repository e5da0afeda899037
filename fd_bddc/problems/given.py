"""F or J as the user gave it, taken apart into what ``assemble`` is given."""

import warnings

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from fd_bddc import _firedrake
from fd_bddc.problems.datum import Values, describe


class Given:
    """The sum of the `integrals`, and of the `loads` times their weights.

    A load is a term with no integrand: a Cofunction, or whatever else assembles to one.
    """

    def __init__(self, name: str, given: object) -> None:
        self.name = name
        if isinstance(given, ufl.form.BaseForm) and not isinstance(given, ufl.Form) and not all(
                isinstance(part, ufl.Form | fd.Cofunction) for part, _ in _summands(given)):
            given = expand_derivatives(given)  # The derivative of a sum may turn out to be a Form.
        self.loads = [(part, weight) for part, weight in _summands(given)
                      if not isinstance(part, ufl.Form)]
        #: It is a ufl.Form once `form_checks.check_form` has passed it.
        self.integrals: ufl.Form = given
        if isinstance(given, ufl.FormSum) and len(self.loads) < len(given.components()):
            self.integrals = given.components()[0]  # UFL has gathered and weighted them.

    def forms(self, form: ufl.Form) -> list[ufl.Form]:
        """The `integrals`, or a `form` made from them, as forms that Firedrake can assemble.

        It refuses ``subdomain_data`` twice in a form, or beside a marked dx. Beside a plain dx it
        confines that to the subset too, which would leave F no equation elsewhere. In these cases
        each integral with ``subdomain_data`` stands alone.
        """
        subsets = [i for i in form.integrals() if i.subdomain_data() is not None]
        others = [i for i in form.integrals() if i.subdomain_data() is None]
        if not subsets or len(subsets) == 1 and not form.arguments() and all(
                i.subdomain_id() == "everywhere" for i in others if i.integral_type() == "cell"):
            return [form]
        return [ufl.Form(part) for part in (others, *([i] for i in subsets)) if part]

    def warn_if_confined(self) -> None:
        for form in self.forms(self.integrals):
            if len({i.subdomain_data() is None for i in form.integrals_by_type("cell")}) > 1:
                warnings.warn(
                    f"{self.name} has a plain dx beside one with subdomain_data. Firedrake then "
                    "integrates both over the subset alone, and so does fd_bddc. For the whole "
                    "mesh, use a marker or an indicator in place of subdomain_data.", stacklevel=5)

    def load(self) -> Values:
        """The rank's own values of the sum of the loads, as they are now."""
        return sum((self._number(weight) * _firedrake.values_of(fd.assemble(load))
                    for load, weight in self.loads), 0.0)

    def _number(self, weight: object) -> float:
        if isinstance(weight, ufl.core.expr.Expr):
            weight = ufl.replace(weight, {
                f: float(f) for f in ufl.algorithms.extract_coefficients(weight)})
        try:
            return float(weight)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise ValueError(f"{self.name} multiplies a Cofunction by {describe(weight)}. Give a "
                             "number or a Constant.") from None


def _summands(given: object) -> list[tuple[ufl.form.BaseForm, object]]:
    if isinstance(given, ufl.FormSum):
        return list(zip(given.components(), given.weights(), strict=True))
    return []
