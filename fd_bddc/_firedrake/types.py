"""Names for the types of Firedrake's objects, for use in annotations."""

from typing import TypeAlias

import firedrake as fd
import ufl

Mesh: TypeAlias = fd.MeshGeometry
Space: TypeAlias = fd.functionspaceimpl.WithGeometry
Expression: TypeAlias = ufl.core.expr.Expr
