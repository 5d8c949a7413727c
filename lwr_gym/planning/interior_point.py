"""Mehrotra's interior-point method for a linear program whose rows span few neighbouring unknowns.

Each iteration is one banded Cholesky factorisation, so its cost is linear in the horizon. SciPy's
HiGHS does not exploit the bands: it is 25 times slower on the corridor task, and fails on that road
with a curved flux. The tests check the two against each other.

The unknowns may also have to lie in some balls. Each iteration takes a plane for each of them,
beyond which the ball has no point. So the dual of that linear program is still a bound.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from lwr_gym.arrays import Floats

TOLERANCE, _BALL_TOLERANCE = 1e-6, 1e-4
_MOST_ITERATIONS = 200
# Allowances for rounding, as shares: in the sums of a bound and of the plant, and within one row.
_ROUNDING, _ROW_ROUNDING = 1e-11, 1e-14


class Solution(NamedTuple):
    bound: float  # no point costs less, however far the solver got
    gap: float  # from there to the cheapest point that it found, as a share


class Balls(NamedTuple):
    """Of the vector `rows` x + `offsets`, the part that each row of `parts` marks with ones may be
    no longer than its radius."""

    rows: Any
    offsets: Floats
    parts: Any
    radii: Floats

    def planes(self, x: Floats) -> tuple[Any, Floats]:
        """The rows and sides of (length² − radius²) / (2 radius) ≤ 0, made linear at x."""
        vector = self.rows @ x + self.offsets
        slopes = sparse.diags(1 / self.radii) @ self.parts @ sparse.diags(vector) @ self.rows
        return slopes, slopes @ x - (self.parts @ vector**2 / self.radii - self.radii) / 2

    def curvature(self, prices: Floats) -> Any:
        return self.rows.T @ sparse.diags(self.parts.T @ (prices / self.radii)) @ self.rows


class BandedProgram:
    """Minimise constant + costs · x, subject to matrix x ≤ sides."""

    def __init__(self, costs: Floats, matrix: Any) -> None:
        self.costs, self.matrix = costs, sparse.csr_matrix(matrix)
        self.matrix.eliminate_zeros()
        self.matrix.sort_indices()
        self._transpose = self.matrix.T.tocsr()
        self._bands, self._to_bands = _normal_map(self.matrix)

    def solve(
        self, sides: Floats, tops: Floats, constant: float, balls: Balls | None = None
    ) -> Solution:
        """Some optimum must lie within 0 ≤ x ≤ `tops`, and cost no less than zero.

        The bound is infinite if the dual shows that there is no point at all.
        """
        costs, matrix, transpose = self.costs, self.matrix, self._transpose
        own = len(sides)
        x = self._factorise(np.ones(own))(transpose @ sides)
        slack = np.maximum(sides - matrix @ x, 0.0) + 1.0
        doubt = _doubt(matrix, sides, tops)
        if balls:
            slack = np.r_[slack, balls.radii]
        rows, prices = len(slack), np.ones(len(slack))
        bound, found, dearest = 0.0, np.inf, constant + np.maximum(costs, 0.0) @ tops
        for _ in range(_MOST_ITERATIONS):
            if balls:
                slopes, ends = balls.planes(x)
                matrix, sides = sparse.vstack([self.matrix, slopes]), np.r_[sides[:own], ends]
                transpose, doubt = matrix.T, np.r_[doubt[:own], _doubt(slopes, ends, tops)]
            excess, reduced = matrix @ x + slack - sides, costs + transpose @ prices
            # Weak duality holds for any prices ≥ 0, once the box pays for what they leave over.
            dual = constant - sides @ prices + np.minimum(reduced, 0.0) @ tops
            bound = max(bound, float(dual - _ROUNDING * constant - doubt @ prices))
            if bound > dearest:
                return Solution(np.inf, 0.0)
            outside = (excess - slack)[own:].max(initial=0.0)
            if np.abs(excess[:own]).max() <= TOLERANCE and outside <= _BALL_TOLERANCE:
                found = min(found, constant + costs @ x)
            enough = TOLERANCE * max(bound, 1.0)
            # Far below the tolerance, further steps are rounding alone.
            if found - bound <= enough or prices @ slack <= 1e-6 * enough:
                break
            weights, product = prices / slack, prices * slack
            bent = None
            if balls:
                bent = (
                    balls.curvature(prices[own:]) + slopes.T @ sparse.diags(weights[own:]) @ slopes
                )
            try:
                solve = self._factorise(weights[:own], bent)
            except linalg.LinAlgError:
                break
            pull = -prices
            for corrector in (False, True):
                push = pull + weights * excess
                step = solve(-reduced - transpose @ push)
                moved = matrix @ step
                by_slack, by_prices = -excess - moved, push + weights * moved
                primal, pricing = _reach(slack, by_slack), _reach(prices, by_prices)
                if not corrector:
                    gap = product.sum()
                    hoped = (slack + primal * by_slack) @ (prices + pricing * by_prices)
                    centre = (hoped / gap) ** 3 * gap / rows
                    pull = (centre - product - by_slack * by_prices) / slack
            x += 0.99 * primal * step
            slack += 0.99 * primal * by_slack
            prices += 0.99 * pricing * by_prices
        return Solution(bound, float(found - bound) / max(bound, 1.0))

    def _factorise(self, weights: Floats, extra: Any = None) -> Any:
        """What solves (matrixᵀ diag(weights) matrix + extra) x = b."""
        bands = (self._to_bands @ weights).reshape(-1, self._bands).T
        if extra is not None:
            extra = sparse.tril(extra)
            below = extra.row - extra.col
            if (lacking := below.max(initial=0) + 1 - len(bands)) > 0:
                bands = np.pad(bands, ((0, lacking), (0, 0)))
            bands[below, extra.col] += extra.data
        bands[0] *= 1 + 1e-14
        factor = linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
        return lambda b: linalg.cho_solve_banded((factor, True), b, check_finite=False)


def _doubt(matrix: Any, sides: Floats, tops: Floats) -> Floats:
    """How far rounding may have moved each row."""
    doubt: Floats = _ROUNDING * np.abs(sides) + _ROW_ROUNDING * (abs(matrix) @ tops)
    return doubt


def _reach(values: Floats, step: Floats) -> float:
    """The share of the step, up to all of it, that keeps the values positive."""
    return 1 / max(1.0, -float((step / values).min()))


def _normal_map(matrix: Any) -> tuple[int, Any]:
    """The number of bands of matrixᵀ diag(w) matrix, and the linear map from w to those bands."""
    entries = matrix.tocoo()
    row, column, value = entries.row, entries.col.astype(np.int64), entries.data
    offsets = range(np.diff(matrix.indptr).max())
    firsts = [np.flatnonzero(row[offset:] == row[: len(row) - offset]) for offset in offsets]
    one = np.concatenate(firsts)
    other = np.concatenate([first + offset for offset, first in enumerate(firsts)])
    below = column[other] - column[one]
    bands = int(below.max()) + 1
    places = column[one] * bands + below, row[one]
    shape = matrix.shape[1] * bands, matrix.shape[0]
    return bands, sparse.csc_matrix((value[one] * value[other], places), shape)
