"""Every reference, against dense linear algebra and under every kernel."""

import numpy as np
import pytest

from pymc_pcn.bases.field_map import FieldMap
from pymc_pcn.references.eigen import Reference
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.quadratic import Quadratic
from tests import plain
from tests.moments import assert_moments

KINDS = pytest.mark.parametrize("kind", plain.implementations(ReferenceMeasure))


@KINDS
@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_it_is_the_gaussian_posterior(kind, shape):
    rng, (size, n) = np.random.default_rng(0), shape
    basis, root = rng.normal(size=shape), np.diag(rng.uniform(0.5, 2, size))
    offset, centre, gradient = rng.normal(size=(3, size))
    reference = kind.of(Quadratic(centre, gradient, root, 0.0), FieldMap.from_matrix(basis, offset))
    covariance = np.linalg.inv(np.eye(n) + basis.T @ root.T @ root @ basis)
    mean = covariance @ basis.T @ (root.T @ root @ (centre - offset) - gradient)
    factor = np.transpose([reference.colour(z) - mean for z in np.eye(n)])
    np.testing.assert_allclose(reference.mean, mean, atol=1e-10)
    np.testing.assert_allclose(factor @ factor.T, covariance, atol=1e-10)
    z = rng.normal(size=n)
    np.testing.assert_allclose(reference.whiten(reference.colour(z)), z)
    np.testing.assert_allclose(reference.pull_back(z), factor.T @ z)
    assert reference.log_determinant == pytest.approx(np.linalg.slogdet(factor)[1])


@pytest.mark.parametrize("kernel", plain.KERNELS)
def test_the_interface_alone_serves_every_kernel(kernel, monkeypatch):
    monkeypatch.setattr(Reference, "coordinates", ReferenceMeasure.coordinates)
    assert_moments(plain.sample(plain.new_chain(kernel, True)), *plain.truth(True), least_ess=100)
