"""The search for the loosest tolerance that is accurate enough. It does not import Firedrake."""

from collections.abc import Callable

#: The relative error in L² that every solver's control may have.
ACCURACY = 1e-6
#: Solvers of one problem must agree on its objective to this relative tolerance.
AGREEMENT = 1e-8
#: Tolerances are 10⁻ᵏ. These are the least k, the one that is tried first, and the greatest.
LOOSEST, FIRST, TIGHTEST = 1, 6, 11


class AccuracyError(RuntimeError):
    """No tolerance gives the control to `ACCURACY`."""


def loosest_tolerance(error_at: Callable[[float], float]) -> tuple[float, float]:
    """The tolerance and its error. The error is taken to fall with the tolerance."""
    errors: dict[int, float] = {}

    def passes(k: int) -> bool:
        if k not in errors:
            errors[k] = error_at(float(f"1e-{k}"))
        return errors[k] <= ACCURACY

    k = FIRST
    while not passes(k):
        if k == TIGHTEST:
            raise AccuracyError(f"the control's error stays at {errors[k]:.1e}")
        k += 1
    while k > LOOSEST and passes(k - 1):
        k -= 1
    return float(f"1e-{k}"), errors[k]
