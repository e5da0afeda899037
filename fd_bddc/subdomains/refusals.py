"""The forms that the preconditioner cannot take, each with an alternative."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from fd_bddc import _firedrake
from fd_bddc.common.errors import Unsupported

_NODAL_FAMILIES = ("Lagrange", "Q", "Kong-Mulder-Veldhuizen")


def refusal(cause: str, alternative: str = "Use pc_type: lu") -> Unsupported:
    """The error for a form that the preconditioner cannot take."""
    return Unsupported(f"fd_bddc.BDDC cannot take {cause}. {alternative}.")


def check_supported(form: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> None:
    """Raise `Unsupported` for what can be told from the form, its spaces and its conditions."""
    if np.issubdtype(fd.PETSc.ScalarType, np.complexfloating):
        raise refusal("complex numbers", "Write real and imaginary parts as two fields in a real "
                      "build of Firedrake, or use pc_type: lu")
    if not isinstance(form, ufl.Form):
        raise refusal(f"an operator of type {type(form).__name__}", "Pass a UFL form as Jp")
    if form.base_form_operators():
        raise refusal("a form that holds interpolate(…) or an external operator",
                      "Assemble that into a Function first, or use pc_type: lu")
    test, trial = (argument.function_space() for argument in form.arguments())
    if test != trial:
        raise refusal("different test and trial spaces")
    if any(V.mesh().extruded for V in test):
        raise refusal("an extruded mesh", "Use a mesh of tetrahedra, or pc_type: mg")
    if any(i.integral_type().startswith("interior_facet") for i in form.integrals()):
        raise refusal("interior facet terms (dS), which couple the cells of different subdomains",
                      "Pass a form without them as Jp, or use pc_type: lu")
    if not all(isinstance(bc, fd.DirichletBC) for bc in bcs):
        raise refusal("an EquationBC", "Impose it weakly, or use pc_type: lu")
    for V in test:
        element = V.ufl_element()
        if element.family() == "Real":
            raise refusal("a Real space, whose unknown couples all subdomains",
                          "Split it off with pc_type: fieldsplit, or pass a nullspace instead")
        if _firedrake.is_restricted(V):
            raise refusal("a restricted function space", "Solve with restrict=False")
        if element.family() not in _NODAL_FAMILIES and not V.finat_element.is_dg():
            space = {"HDiv": "H(div)", "HCurl": "H(curl)"}.get(
                str(element.sobolev_space), element.sobolev_space)
            raise refusal(f"the {space} element {element.family()}: its continuous fields must be "
                          "Lagrange", "Use pc_type: lu, or firedrake.BDDCPC")
