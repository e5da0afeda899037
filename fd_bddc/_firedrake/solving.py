"""Assembly, interpolation and linear solves that are set up once and used often."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import ufl
from firedrake import dmhooks
from firedrake.assemble import get_assembler
from firedrake.interpolation import get_interpolator
from firedrake.solving_utils import _SNESContext
from petsc4py import PETSc
from petsctools import OptionsManager
from pyop2 import op2

from fd_bddc._firedrake.types import Expression, Space


def terminal_data(expression: Expression) -> list[op2.Dat | op2.Global]:
    """The Dats and Globals of an expression's Functions and Constants."""
    terminals = ufl.corealg.traversal.traverse_unique_terminals(expression)
    return [dat for t in terminals if isinstance(t, fd.Function | fd.Constant) for dat in t.dat]


def assembler(form: ufl.Form, **keywords: object) -> Callable[..., fd.Cofunction]:
    """``assemble`` for one form, without its set-up on each call."""
    return get_assembler(form, **keywords).assemble


def interpolator(expression: Expression, V: Space, **options: Any) -> Callable[[], fd.Function]:
    """``assemble(interpolate(expression, V, **options))``, without its set-up on each call."""
    return get_interpolator(fd.interpolate(expression, V, **options)).assemble


def reinterpolator(expression: Expression, V: Space) -> Callable[[], fd.Function]:
    """An `interpolator` within one mesh that refills one Function. For a few points it is far
    quicker."""
    return get_interpolator(fd.interpolate(expression, V))._get_callable()


def with_operand(interpolation: ufl.Interpolate, operand: Expression,
                 weights: fd.Cofunction | None = None) -> Any:
    """An interpolation of another operand, with the same target and options.

    With `weights` on the target it is the adjoint interpolation, for an operand that holds a test
    function. It is a Zero if the operand is.
    """
    if isinstance(operand, ufl.classes.Zero):
        return operand
    target = interpolation.target_space if weights is None else weights
    options = interpolation.options
    return fd.interpolate(
        operand, target, subset=options.subset, allow_missing_dofs=options.allow_missing_dofs)


def solver_context(pc: PETSc.PC) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """The appctx and the form compiler parameters under which a PC runs."""
    _, P = pc.getOperators()
    if P.getType() == "python":
        context = P.getPythonContext()
        return context.appctx, context.fc_params
    context = dmhooks.get_appctx(pc.getDM())
    if context is None:
        raise ValueError("fd_bddc.BDDC was given a matrix without its form. Use it through "
                         "Firedrake's solve, or one of its solver classes.")
    return context.appctx, context.fcp


class FormKSP:
    """A KSP for a bilinear form, with the context that Firedrake's preconditioners look for.

    Unlike a variational solver it has no SNES, and none of the vectors that one holds.
    """

    def __init__(self, a: ufl.Form, bcs: Sequence[fd.DirichletBC], parameters: dict[str, Any],
                 prefix: str | None = None, appctx: dict[str, Any] | None = None) -> None:
        problem = fd.LinearVariationalProblem(a, 0, fd.Function(a.arguments()[0].function_space()),
                                              bcs)
        self._options = OptionsManager(parameters, prefix, default_prefix="firedrake")
        mat_type = self._options.parameters["mat_type"]
        self._context = _SNESContext(problem, mat_type, mat_type, appctx=appctx,
                                     options_prefix=self._options.options_prefix)
        self._dm = problem.dm
        #: Scratch space for a solution: the space's template vector, whose values nothing reads.
        self.x = problem.u.dof_dset.layout_vec
        self.ksp = PETSc.KSP().create(self._dm.comm)
        self.ksp.setDM(self._dm)
        self.ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        with dmhooks.add_hooks(self._dm, self, appctx=self._context, save=False):
            self._options.set_from_options(self.ksp)

    def options_read(self) -> set[str]:
        """The options that PETSc has looked up so far."""
        return set(self._options._used_options)

    @contextmanager
    def assembled(self, anew: bool = True,
                  operators: Callable[[PETSc.Mat], Sequence[PETSc.Mat]] = lambda matrix: [matrix],
                  ) -> Iterator[PETSc.KSP]:
        """The KSP, ready to be set up and to solve. Unless `anew`, it keeps its last matrix.

        `operators` takes the form's matrix, and returns the arguments of ``KSP.setOperators``.
        """
        context = self._context
        with self._options.inserted_options(), dmhooks.add_hooks(self._dm, self, appctx=context):
            if anew:
                context._assemble_jac(context._jac)
                self.ksp.setOperators(*operators(context._jac.petscmat))
            yield self.ksp


def members(basis: fd.VectorSpaceBasis) -> list[fd.Function | None]:
    """The Functions of a basis, with None for the constant."""
    return [*basis._vecs, *[None] * bool(basis._constant)]
