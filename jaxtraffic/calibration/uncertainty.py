"""Standard errors of fitted parameters, from the exact Jacobian at the fit.

An error in the matrix looks like more noise in the observations, with covariance `J J'` in its standardised
variables. So the information about the parameters, whose columns are `P`, is `P' (I + J J')^-1 P`. Their own
prior is left out of it: only the data may make an estimate look precise.
"""

import numpy as np

from ..optimize.blas import one_blas_thread
from ..optimize.gram import Gram
from ..optimize.least_squares import Linearized
from .observations import Floats

_ACCURACY = 1e-3  # Of a variance. The Galerkin solution errs towards a larger one.
_UNLIKELY = 0.01


@one_blas_thread()
def standard_errors(at: Linearized, value: float, parameters: int, size: int, eps: float) -> Floats:
    """Those of the first `parameters` of `size` variables: infinite where the data leave one free.

    `value` is the objective at the fit, and `eps` the precision of the solve.
    """
    columns = np.stack([at.times(np.eye(1, size, k)[0]) for k in range(parameters)], axis=1)
    if not np.isfinite(columns).all():
        return np.full(parameters, np.nan)
    norms = np.linalg.norm(columns, axis=0)
    # Rounding error must not pass for an effect, nor for a difference between two effects.
    has_effect = norms > eps**0.6 * max(norms.max(), 1)
    norms = np.where(has_effect, norms, np.inf)
    basis, strengths, directions = np.linalg.svd(columns / norms, full_matrices=False)
    seen = strengths > eps**0.4
    basis, strengths, directions = basis[:, seen], strengths[seen], directions[seen]
    is_pinned = 1 - (directions**2).sum(0) < eps**0.6

    def is_enough(solution: Floats, remainder: Floats) -> bool:
        surplus = _ACCURACY * basis.T @ solution - remainder.T @ remainder
        return bool(np.linalg.eigvalsh(surplus).min(initial=0) >= 0)

    is_matrix = np.arange(size) >= parameters
    solution = basis
    if is_matrix.any():
        gram = Gram(at.times, lambda y: is_matrix * at.transposed_times(y), len(basis))
        solution, _ = gram.solve(basis, 1.0, is_enough)
    back = directions / strengths[:, None] / norms
    variances = (back * np.linalg.solve(basis.T @ solution, back)).sum(0)
    return np.where(is_pinned, np.sqrt(variances * _excess(value, len(basis) - seen.sum())), np.inf)


def _excess(value: float, freedom: int) -> float:
    """The reduced chi-square, if the misfit is too large for the stated errors to be true. Otherwise 1."""
    from scipy.special import chdtrc

    return value / freedom if freedom > 0 and chdtrc(freedom, value) < _UNLIKELY else 1.0
