"""Draw a log-intensity on an L-shaped mesh, from counts at 70 nodes.

python docs/images/mesh.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import skfem
from skfem.models.poisson import laplace, mass

import pymc_pcn as pcn


def main() -> None:
    rng = np.random.default_rng(1)
    mesh = skfem.MeshTri.init_lshaped().refined(4)
    elements = skfem.Basis(mesh, skfem.ElementTriP1())
    matrices = laplace.assemble(elements), mass.assemble(elements)
    basis = pcn.MeshBasis(*matrices, dim=2, nu=2.0, ls=0.35, rank=300)
    sites = rng.choice(mesh.nvertices, 70, replace=False)
    counts = rng.poisson(np.exp(2.5 + basis.apply(rng.standard_normal(basis.n_modes))[sites]))

    with pm.Model():
        f = pcn.KLPrior("f", basis, mean=2.5)
        pm.Poisson("y", pm.math.exp(f[sites]), observed=counts)
        idata = pm.sample(
            step=pcn.PCN_MV(), chains=2, cores=1, random_seed=1, compute_convergence_checks=False
        )

    figure, axes = plt.subplots(
        1, 3, figsize=(11, 3.1), width_ratios=(1, 1, 1.35), layout="constrained"
    )
    pcn.plot_field(idata, points=mesh.p.T, triangles=mesh.t.T, ax=axes[:2])
    axes[1].plot(*mesh.p[:, sites], "w.", ms=2.5)
    for ax, title in zip(axes, ("Posterior mean", "Uncertainty, and the data sites"), strict=False):
        ax.set_title(title)
        ax.set_axis_off()
        ax.margins(0.01)
    pcn.plot_modes(idata, ax=axes[2]).set_ylabel("coefficient")
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=90, pil_kwargs={"optimize": True})


if __name__ == "__main__":
    main()
