"""A Gaussian approximation of the field given θ, as a product of one *site* for each term of Φ.

A site is the quadratic with the term's mean gradient and curvature under the approximation itself.
That is Gaussian variational inference (Opper and Archambeau, 2009).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_pcn.problem.posterior import Context, Posterior
from pymc_pcn.references.choice import cheapest_exact, reference_of
from pymc_pcn.references.coupling import Coupling
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic

MOST_PASSES = 12
SETTLED = 0.1  # the largest change of a site, in deviations or as a share of the precision
_NODES, _WEIGHTS = (x[2:] for x in hermegauss(4))


def sites_of(
    gradient: Callable[[np.ndarray], np.ndarray],
    coupling: Coupling,
    mean: np.ndarray,
    sd: np.ndarray,
    kind: str = "",
) -> Quadratic:
    """By Gauss–Hermite quadrature along each value. It is exact for a Gaussian likelihood."""
    shift, weights = np.maximum(sd, 1e-7 * np.maximum(abs(mean), 1)), _WEIGHTS / _WEIGHTS.sum()
    slopes, entries = zip(
        *(coupling.measure(gradient, mean, z * shift) for z in _NODES), strict=True
    )
    blank = Quadratic(mean, np.nan_to_num(weights @ slopes), np.empty(0), 0.0, kind)
    return blank.with_entries(coupling, np.nan_to_num(weights * _NODES**2 @ entries))


class Approximation(NamedTuple):
    quadratic: Quadratic  # the sum of the sites
    reference: ReferenceMeasure
    measured_sd: np.ndarray  # at which they were found
    mean: np.ndarray  # of the field
    covariances: np.ndarray  # of each value with itself, and then of the pairs asked for

    @classmethod
    def of(
        cls, posterior: Posterior, context: Context, fields: np.ndarray, pairs: np.ndarray
    ) -> "Approximation":
        """Starting from the mean and deviation in `fields`."""
        field_map, coupling, (mean, sd) = context.field_map, posterior.coupling, fields
        assert coupling is not None
        kind, found = cheapest_exact(field_map, coupling.pairs.size > 0)[0], None
        wanted = np.hstack([np.tile(np.arange(field_map.size), (2, 1)), pairs])
        for count in range(MOST_PASSES):
            new = sites_of(lambda u: posterior.gradient(u, context)[1], coupling, mean, sd, kind)
            if found is not None:
                pull = (new.force(found.mean) - found.quadratic.force(found.mean)) * sd
                bend = (new.diagonal - found.quadratic.diagonal) * sd**2
                if count < 3 and max(abs(pull).max(), abs(bend).max()) < SETTLED:
                    break
            reference = reference_of(new, field_map)
            covariances = reference.field_covariances(field_map, wanted)
            found = cls(new, reference, sd, field_map(reference.mean), covariances)
            # Whole steps may swing, so later ones go halfway.
            steps = found.mean - mean, np.sqrt(covariances[: sd.size].clip(0)) - sd
            if count >= 2 and np.all(np.abs(steps) <= SETTLED * sd):
                break
            mean, sd = (
                x + step / (1 + (count > 1)) for x, step in zip((mean, sd), steps, strict=True)
            )
        assert found is not None
        return found
