"""Give a quadratic the probe by which it follows the likelihood's own parameters."""

from dataclasses import replace

import numpy as np

from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.references.choice import reference_of
from pymc_pcn.references.quadratic import Probe, Quadratic
from pymc_pcn.tuning.field.leaning import leaning
from pymc_pcn.tuning.field.sparse_curvature import kind_to_follow, nudged
from pymc_pcn.tuning.learner import Window

N_DRAWS = 16  # from which the field's deviations are found
# A value's own negative curvature may cancel its prior's precision, which may be a stand-in, and
# this share of its posterior's. A probe's two points could find that a heavy tail cancels the data.
MOST_CANCELLED = 0.25


def with_probe(quadratic: Quadratic, window: Window) -> Quadratic:
    """Unchanged if the parameters do not shape Φ."""
    posterior, centre = window.posterior, quadratic.centre
    has_outputs, context = posterior.likelihood.n_outputs > 0, posterior.context
    if not posterior.params_move or (posterior.is_expensive and not has_outputs):
        return quadratic
    if not has_outputs and np.array_equal(
        posterior.gradient(centre, context)[1], posterior.gradient(centre, nudged(context))[1]
    ):
        return quadratic  # they only normalise Φ
    reference = reference_of(quadratic, posterior.field_map)
    # Signs give a variance with less error than Gaussian draws do (Hutchinson, 1990).
    noise = np.sign(window.rng.normal(size=(N_DRAWS, reference.mean.size)))
    shifts = posterior.field_map.apply(np.array([*map(reference.colour, noise)]) - reference.mean)
    if has_outputs:
        return _behind_solvers(quadratic, posterior, shifts[0])
    sds = np.sqrt(np.mean(shifts**2, axis=0))
    if quadratic.coupling and (kind := kind_to_follow(posterior, quadratic.coupling, centre)):
        followed = _by_entries(replace(quadratic, factorisation=kind), posterior, sds, noise)
        return leaning(followed, window, noise)
    return _by_one_factor(quadratic, window, np.sign(shifts[0]) * sds)


def _behind_solvers(quadratic: Quadratic, posterior: Posterior, shift: np.ndarray) -> Quadratic:
    """A solver is nearly affine along a draw, but need not be along a rougher shift."""
    centre, context = quadratic.centre, posterior.context
    outputs = np.array([posterior.solve(centre + sign * shift) for sign in (1, -1)])
    probe = posterior.measure(centre, Probe(shift, outputs=outputs), context)
    if np.isclose(posterior.measure(centre, probe, nudged(context)).rise, probe.rise):
        return quadratic  # only the solvers read the parameters
    return replace(quadratic, probe=probe) if probe.rise > 0 else quadratic


def _by_entries(
    quadratic: Quadratic, posterior: Posterior, sds: np.ndarray, noise: np.ndarray
) -> Quadratic:
    sds, coupling = np.maximum(sds, 1e-8 * sds.max()), quadratic.coupling
    prior = 1 / (np.mean(posterior.field_map.apply(noise) ** 2, axis=0) + 1e-300)
    probe = Probe(sds, coupling=coupling, least=-(prior + MOST_CANCELLED / sds**2))
    probe = posterior.measure(quadratic.centre, probe, posterior.context)
    # A probe moves one predictor at a time, so only draws show how a product curves on average.
    entries = quadratic.entries if quadratic.is_coupled else probe.entries
    assert entries is not None and coupling is not None
    return replace(quadratic.with_entries(coupling, entries), probe=probe)


def _by_one_factor(quadratic: Quadratic, window: Window, shift: np.ndarray) -> Quadratic:
    posterior, centre = window.posterior, quadratic.centre
    probe = posterior.measure(centre, Probe(shift), posterior.context)
    if not probe.rise > 0:
        return quadratic
    quadratic = replace(quadratic, probe=probe)
    if np.isclose(posterior.measure(centre + 3 * shift, probe, posterior.context).rise, probe.rise):
        return quadratic  # Φ is Gaussian, so any centre will do
    return leaning(quadratic, window, np.empty((0, 0)))
