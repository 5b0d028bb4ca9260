"""Each group's predictive density given θ and the other groups.

The *cavity* is the Gaussian approximation q without the group's own sites. The predictive density
is the true likelihood's mean under it, found from points of q, which are where the likelihood is:

    p(y | others, θ) ≈ E_q[ likelihood × cavity / q ].
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse, special
from scipy.stats import qmc

from pymc_pcn.checking.observations import Observations, Pointwise
from pymc_pcn.checking.sites import Approximation, sites_of
from pymc_pcn.problem.posterior import Context
from pymc_pcn.references.choice import reference_of
from pymc_pcn.references.coupling import NO_PAIRS, greedy_colours
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic

N_NODES = 16  # of a rule in one dimension
N_FOR_PIT = 2  # draws of the cavity at each θ


class Estimate(NamedTuple):
    log_densities: np.ndarray  # for each group; NaN where the cavity is improper
    unevenness: np.ndarray  # the weights' mean square over their squared mean: 1 if q is exact
    expected: np.ndarray  # the log-likelihood's mean given all the data
    pit: np.ndarray  # for each observation


class Cavities(ABC):
    n_evaluations = 0  # of the likelihood or its gradient, at each θ
    pairs = NO_PAIRS  # of the field's values, whose covariances it needs

    def __init__(
        self, observations: Observations, pointwise: Pointwise, n_points: int, reads: Any
    ) -> None:
        """`reads` has a row for each group, with the values that it reads; None if unknown."""
        self._reads = reads
        self._observations, self._pointwise, self._n_points = observations, pointwise, n_points
        self._n_for_pit, self._rng = max(N_FOR_PIT, n_points // 16), np.random.default_rng(0)
        self.n_evaluations = n_points + 8 * observations.template.size

    @abstractmethod
    def estimate(self, q: Approximation, context: Context) -> Estimate: ...

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """The mean of a figure over the values that each group reads."""
        if self._reads is None:
            return np.full(self._observations.template.size, values.mean())
        return self._reads @ values / np.maximum(self._reads.sum(axis=1), 1)

    def _sites(self, q: Approximation, mask: np.ndarray) -> Quadratic:
        assert q.quadratic.coupling is not None
        gradient = partial(self._pointwise.gradient, mask.astype(float))
        return sites_of(gradient, q.quadratic.coupling, q.quadratic.centre, q.measured_sd)

    def _log_likelihoods(self, fields: np.ndarray) -> np.ndarray:
        each = map(self._pointwise.log_likelihoods, fields)
        found = np.array([self._observations.summed(own) for own in each])
        return np.where(np.isnan(found), -np.inf, found)


def _averaged(log_rule: np.ndarray, values: np.ndarray, log_ratios: np.ndarray) -> np.ndarray:
    """The first three fields of an `Estimate`, from a column of points for each group."""
    logs = values + log_ratios
    total = special.logsumexp(log_rule + logs, axis=0)
    shares = np.exp(log_rule + logs - total)
    unevenness = np.exp(special.logsumexp(log_rule + 2 * (logs - total), axis=0))
    return np.array([total, unevenness, np.sum(shares * np.where(shares > 0, values, 0), axis=0)])


class Refactored(Cavities):
    """For a few large groups: a new factorisation for each."""

    def estimate(self, q: Approximation, context: Context) -> Estimate:
        field_map, whole, groups = context.field_map, q.quadratic, self._observations.groups

        def drawn(reference: ReferenceMeasure, count: int) -> np.ndarray:
            noise = self._rng.standard_normal((count // 2, field_map.n_modes))
            return field_map(np.array([reference.colour(z) for z in (*noise, *-noise)]))

        fields, pit = drawn(q.reference, self._n_points), np.empty(groups.size)
        values = self._log_likelihoods(fields)
        log_ratios, shifts = np.empty(values.shape), fields - q.mean
        for group in range(values.shape[1]):
            own = self._sites(q, mask := groups == group)
            assert whole.coupling and whole.entries is not None and own.entries is not None
            rest = replace(whole, gradient=whole.gradient - own.gradient)
            cavity = reference_of(
                rest.with_entries(whole.coupling, whole.entries - own.entries), field_map
            )
            z = cavity.whiten(q.reference.mean)
            at_mean = q.reference.log_determinant - cavity.log_determinant - z @ z / 2
            rises = np.sum(shifts * (own.curved(shifts) / 2 - own.force(q.mean)), axis=1)
            log_ratios[:, group] = at_mean + rises
            cdfs = [self._pointwise.cdfs(u)[mask] for u in drawn(cavity, self._n_for_pit)]
            pit[mask] = np.mean(cdfs, axis=0)
        return Estimate._make([*_averaged(-np.log([len(fields)]), values, log_ratios), pit])


class _Batch(NamedTuple):
    """Groups of one colour that read the same number of values."""

    groups: np.ndarray
    values: np.ndarray  # a row for each group
    places: np.ndarray  # of their covariances


class Marginalised(Cavities):
    """For many small groups: each from the marginal of the values that it reads.

    Groups of one *colour* share no value, so one evaluation of the likelihood serves them all.
    """

    def __init__(
        self,
        observations: Observations,
        pointwise: Pointwise,
        n_points: int,
        reads: sparse.csr_array,
    ) -> None:
        super().__init__(observations, pointwise, n_points, reads)
        self._colours = greedy_colours(reads @ reads.T, np.arange(reads.shape[0]))
        self._batches: list[list[_Batch]] = []
        sizes, start, pairs = np.diff(reads.indptr), reads.shape[1], [NO_PAIRS]
        for colour in range(self._colours.max() + 1):
            self._batches.append([])
            for size in np.unique(sizes[self._colours == colour]):
                groups = np.flatnonzero((self._colours == colour) & (sizes == size))
                values = reads.indices[reads.indptr[groups, None] + np.arange(size)]
                places, (rows, columns) = (
                    values[:, None] * np.eye(size, dtype=int),
                    np.tril_indices(size, -1),
                )
                own = start + np.arange(groups.size * rows.size).reshape(groups.size, rows.size)
                places[:, rows, columns] = places[:, columns, rows] = own
                pairs.append(np.array([values[:, rows].ravel(), values[:, columns].ravel()]))
                self._batches[-1].append(_Batch(groups, values, places))
                start += own.size
        self.pairs, self._n_dims = np.hstack(pairs), max(int(sizes.max()), 1)
        self.n_evaluations = len(self._batches) * (len(self._rule()[0]) + 8)

    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Points of a standard normal, and their log-weights."""
        if self._n_dims == 1:
            nodes, weights = hermegauss(N_NODES * (1 + (self._n_points > 128)))
            return nodes[:, None], np.log(weights / weights.sum())[:, None]
        z = _normal_points(self._n_dims, self._n_points // 2, int(self._rng.integers(16)))
        return np.r_[z, -z], np.full((self._n_points, 1), -np.log(self._n_points))

    def estimate(self, q: Approximation, context: Context) -> Estimate:
        (z, log_rule), groups = self._rule(), self._observations.groups
        found, pit = np.empty((3, self._colours.size)), np.empty(groups.size)
        noise = _normal_points(self._n_dims, self._n_for_pit, int(self._rng.integers(2**12)))
        for colour, batches in enumerate(self._batches):
            is_own = self._colours == colour
            sites, log_ratios = self._sites(q, is_own[groups]), np.zeros((len(z), is_own.size))
            slope, fields = -sites.force(q.mean), np.tile(q.mean, (len(z) + len(noise), 1))
            for own, values, places in (batch for batch in batches if batch.values.size):
                root, bends, pulls = _diagonalised(q.covariances[places], sites, slope, values)
                with np.errstate(invalid="ignore", divide="ignore"):
                    rest, x = 1 - bends, z[:, None, : values.shape[1]]
                    exponents = pulls * x + (bends * x**2 + np.log(rest) - pulls**2 / rest) / 2
                    left_out = pulls / rest + noise[:, None, : values.shape[1]] / np.sqrt(rest)
                log_ratios[:, own] = exponents.sum(axis=2)
                points = np.concatenate(
                    [np.broadcast_to(x, exponents.shape), np.nan_to_num(left_out)]
                )
                fields[:, values] += np.einsum("gij,rgj->rgi", root, points)
            values = self._log_likelihoods(fields[: len(z)])[:, is_own]
            found[:, is_own] = _averaged(log_rule, values, log_ratios[:, is_own])
            cdfs = np.mean([self._pointwise.cdfs(u) for u in fields[len(z) :]], axis=0)
            pit[is_own[groups]] = cdfs[is_own[groups]]
        return Estimate._make([*found, pit])


def _diagonalised(
    covariances: np.ndarray, sites: Quadratic, slope: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Roots L of the covariances that make the sites' LᵀHL diagonal, its entries, and Lᵀ slope."""
    if values.shape[1] == 1:
        root = np.sqrt(covariances.clip(0))
        return root, sites.diagonal[values] * root[..., 0] ** 2, slope[values] * root[..., 0]
    variances, axes = np.linalg.eigh(covariances)
    root = axes * np.sqrt(variances.clip(0))[:, None]
    rows, columns = np.broadcast_arrays(values[:, :, None], values[:, None])
    curvature = sites.matrix[rows.ravel(), columns.ravel()].reshape(rows.shape)
    bends, turns = np.linalg.eigh(root.swapaxes(1, 2) @ curvature @ root)
    root = root @ turns[..., ::-1]
    return root, bends[:, ::-1], np.einsum("gij,gi->gj", root, slope[values])


@cache
def _normal_points(n_dims: int, count: int, seed: int) -> np.ndarray:
    return special.ndtri(qmc.LatinHypercube(n_dims, seed=seed).random(count))
