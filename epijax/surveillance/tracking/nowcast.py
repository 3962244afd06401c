"""The complete count of a row that is still being reported.

The best linear prediction of the complete count N from the reported y, given their mean m, is

    m + b (y - c m),    b = Cov(N, y) / Var(y) = (u min(c, 1) + k c m) / (u c + (k + v) c² m)

for the share c, its variance v, and the reports' clumping u and dispersion k. Without v it is the exact posterior mean.
"""

import numpy as np

from .place import PlaceEstimate, Setting

_NOTICEABLE = 0.01  # As a share of a count.
_LOWEST = 4.0  # Standard deviations below the mean, where reports can be withdrawn.


def nowcasts(setting: Setting, estimate: PlaceEstimate) -> tuple[np.ndarray, np.ndarray]:
    """The steps that are still open, counted back from the end, and their parts as `Marginals` has them."""
    coverage = estimate.coverage
    solution = estimate.solution
    shares = coverage.completeness.mean(axis=1)
    is_open = (np.abs(1 - shares) > _NOTICEABLE) | (coverage.revision > _NOTICEABLE**2)
    steps = np.flatnonzero(np.maximum.accumulate(is_open) & (np.arange(shares.size) >= estimate.first)) - shares.size

    c = np.maximum(shares[steps], 1e-9)
    v = coverage.revision[steps]
    k = np.exp(solution.guess.variances.dispersion)
    u = np.exp(solution.guess.variances.clumping)
    m = np.exp(solution.logs[steps, -1]) * estimate.calendar(setting, setting.grid.dates[steps])
    is_used = coverage.spans[steps] == 1
    y = coverage.values[steps] * is_used
    covariance = u * np.minimum(c, 1) * m + k * c * m**2
    # An outlier that is too low says nothing of the complete count. One that is too high has been counted all the same.
    credence = is_used * np.where(y > c * m, 1, solution.ordinary[steps])
    b = credence * covariance / (u * c * m + (k + v) * (c * m) ** 2)
    mean = m + b * (y - c * m)
    of_mean = ((1 - b * c) * m) ** 2 * np.expm1(np.minimum(solution.log_variances[steps, -1], 4))
    variance = np.maximum(u * m + k * m**2 - b * covariance, 0) + of_mean

    # A report that was left out, or read as covering a gap, has been counted on its own date all the same.
    counted = coverage.values[steps] if setting.grid.is_regular else y
    mean = np.where(is_used, mean, np.maximum(mean, counted + np.maximum(1 - c, 0) * m))

    known = np.maximum(mean - _LOWEST * np.sqrt(variance), 0) if coverage.may_fall else counted
    rest = np.maximum(mean - known, 1e-9)
    log_variance = np.log1p(variance / rest**2)
    unit = coverage.unit or 1
    return steps, np.array([unit * known, unit * rest * np.exp(-log_variance / 2), np.sqrt(log_variance)])
