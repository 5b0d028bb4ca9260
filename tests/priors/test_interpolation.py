import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_pcn as pcn
from tests.harness import posterior_of, sample

RNG = np.random.default_rng(0)
POINTS, YEARS = RNG.random((30, 2)), np.arange(30) % 3
MESH = pcn.Mesh.around(POINTS, max_edge=0.4)
FAST = {"mode": "FAST_COMPILE"}


def test_it_is_the_projector_on_any_axis_and_of_any_sum():
    projector = MESH.projector(POINTS)
    with pm.Model():
        spde = pcn.SPDE(MESH, ls=1.0)
        a, b = pcn.GMRF("a", pcn.IID(3).kron(spde)), pcn.GMRF("b", spde.kron(pcn.IID(3)))
        c = pcn.KLPrior("c", pcn.MeshBasis(MESH, nu=1, ls=1.0))
        found = [pcn.interpolate(x, POINTS, YEARS) for x in (a, b, a + c)]
        found += [pcn.interpolate(x, POINTS) for x in (a, b, c)]
    a, b, c, *found = pm.draw([a, b, c, *found], **FAST)
    expected = [(projector @ x)[np.arange(30), YEARS] for x in (a.T, b, (a + c).T)]
    for own, other in zip(
        found, [*expected, a @ projector.T, projector @ b, projector @ c], strict=True
    ):
        np.testing.assert_allclose(own, other, atol=1e-12)


@pytest.mark.costly
def test_data_may_change_in_size(capfd, recwarn):
    with pm.Model() as model:
        xy, year, y = map(pm.Data, ("xy", "year", "given"), (POINTS, YEARS, RNG.gamma(2, size=30)))
        spde = pcn.SPDE(MESH, ls=pcn.PCLengthscale("ls", 0.5), variance=pcn.PCSigma("sd", 1) ** 2)
        u = pcn.GMRF("u", pcn.AR1(3, pm.Beta("rho", 2, 2)).kron(spde))
        eta = pm.Deterministic("eta", pcn.interpolate(u, xy, year))
        pm.Gamma("y", 2, pm.math.exp(-eta), observed=y, shape=eta.shape)
    with (model := cloudpickle.loads(cloudpickle.dumps(model))):
        step = pcn.auto()
        assert posterior_of(step).taped is not None
        idata = sample(model, step, 40, 40)
        assert np.isfinite(model.compile_dlogp()(model.initial_point())).all()
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_prior_predictive(5)
        pm.set_data({"xy": POINTS[:7], "year": YEARS[:7]})
        new = pm.sample_posterior_predictive(idata, var_names=["eta", "y"], predictions=True)
        np.testing.assert_allclose(new.predictions["eta"], idata.posterior["eta"][..., :7])
        for data, message in (
            ({"xy": POINTS[:7] + 9}, "outside"),
            ({"year": YEARS[:7] - 1}, "index"),
        ):
            pm.set_data({"xy": POINTS[:7]} | data)
            with pytest.raises(ValueError, match=message):
                pm.sample_posterior_predictive(idata, var_names=["eta"])
    assert "Rewrite failure" not in "".join(capfd.readouterr())
    assert not [
        w
        for w in recwarn
        if w.category in (UserWarning, RuntimeWarning) and "samples" not in str(w.message)
    ]


def test_errors():
    with pm.Model():
        u = pcn.GMRF("u", pcn.IID(3).kron(pcn.SPDE(MESH, ls=1.0)))
        for arguments, message in [
            ((u, POINTS, 2000 + YEARS), "from 0 to 2, but has 2000.*np.unique"),
            ((u, POINTS, YEARS[:5]), "each of the 30 points"),
            ((u[0], POINTS, YEARS), "two axes"),
            ((u, pm.Data("far", POINTS + 9)), "outside the mesh"),
            ((pm.Normal("z", shape=len(MESH.nodes)), POINTS), "SPDE"),
        ]:
            with pytest.raises((ValueError, TypeError), match=message):
                pcn.interpolate(*arguments)
