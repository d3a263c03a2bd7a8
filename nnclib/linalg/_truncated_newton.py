"""The truncated Newton direction."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nnclib._checks import Floats
from nnclib._jit.kernel import jitable


@jitable
def truncated_newton(
    multiply: Callable[..., Floats],
    precondition: Callable[..., Floats],
    gradient: Floats,
    accuracy: float = 1e-8,
    most_products: int = 100,
    args: tuple[Any, ...] = (),
) -> tuple[Floats, bool]:
    """Solve ``H p = -gradient`` roughly, by preconditioned conjugate gradients: ``(p, convex)``.

    ``multiply(v)`` returns ``H v`` for a symmetric H, such as a reduced Hessian ``Z'HZ``, and
    ``precondition(v)`` a positive definite guess at ``inv(H) v``. Each iteration calls both
    once, until the residual's largest entry is ``accuracy`` times the gradient's. On meeting a
    direction of negative curvature, it steps along it as if the curvature were positive, and
    stops with ``convex`` false. So ``p`` always descends, unless the gradient holds a NaN.

    The calls are ``multiply(v, *args)`` and ``precondition(v, *args)``. From ``@njit`` code, pass
    jitted functions, and your arrays and blocks in the tuple ``args``.

    >>> hessian = np.array([2.0, 4.0])
    >>> truncated_newton(lambda v: hessian * v, lambda v: v / hessian, np.array([2.0, -8.0]))
    (array([-1.,  2.]), True)
    """
    residual = -1.0 * np.asarray(gradient)
    solution, search = np.zeros(len(residual)), np.zeros(len(residual))
    if len(residual) == 0:
        return solution, True
    target, last_fit = accuracy * np.abs(residual).max(), np.inf
    if np.isnan(target):
        return solution + np.nan, True
    for _ in range(most_products):
        guess = precondition(residual.copy(), *args)  # either function may work in place
        fit = float(residual @ guess)
        if not fit > 0.0:
            break
        search = guess + (fit / last_fit) * search
        product = multiply(search.copy(), *args)
        curvature = search @ product
        if not curvature > 0.0:
            return solution + (fit / -curvature if curvature < 0.0 else 1.0) * search, False
        solution += (fit / curvature) * search
        residual, last_fit = residual - (fit / curvature) * product, fit
        if np.abs(residual).max() <= target:
            break
    return solution, True
