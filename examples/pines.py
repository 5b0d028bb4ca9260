"""A log-Gaussian Cox process for the 126 Finnish pine saplings, on a 64×64 grid.

The model and its parameters are those of Møller, Syversveen and Waagepetersen (1998). The data,
collected by Kellomäki and Penttinen, are ``finpines`` in the R package spatstat.data. To make the
file that this example reads, run in R:

    pines <- spatstat.data::finpines
    bin <- function(v, r) factor(pmin(floor(64 * (v - r[1]) / diff(r)), 63), levels = 0:63)
    counts <- table(i = bin(pines$x, pines$window$xrange), j = bin(pines$y, pines$window$yrange))
    write.csv(as.data.frame(counts, responseName = "count"), "finpines_counts_64.csv",
              row.names = FALSE, quote = FALSE)

and then, with the folder that holds it:

    python -m examples.pines --data DIR
"""

import argparse
from pathlib import Path
from typing import Literal

import arviz as az
import numpy as np
import pymc as pm

import pymc_pcn as pcn

FILE = "finpines_counts_64.csv"
SIDE = 64
VARIANCE = 1.91
RANGE_IN_CELLS = SIDE / 33
MEAN = np.log(126) - VARIANCE / 2


def load_counts(data_dir: str | Path) -> np.ndarray:
    """Return the number of saplings in each cell, from a file with columns i, j and count."""
    path = Path(data_dir) / FILE
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing. examples/pines.py says how to make it.")
    i, j, count = np.loadtxt(path, delimiter=",", skiprows=1, dtype=int, unpack=True)
    counts = np.zeros((SIDE, SIDE), dtype=int)
    counts[i, j] = count
    return counts


def build_model(
    data_dir: str | Path, basis: Literal["circulant", "dense"] = "circulant"
) -> pm.Model:
    """Return the posterior of the log-intensity ``f``.

    Both bases give the same prior. ``f`` has shape (64, 64) with the circulant one, and is
    flattened with the dense one.
    """
    counts = load_counts(data_dir)
    cov = VARIANCE * pcn.Matern(2, nu=0.5, ls=RANGE_IN_CELLS)
    if basis == "circulant":
        modes = pcn.CirculantBasis(cov, counts.shape, bounds=[(0, SIDE - 1)] * 2)
    elif basis == "dense":
        modes = pcn.DenseBasis(cov, np.indices(counts.shape).reshape(2, -1).T)
    else:
        raise ValueError(f"`basis` must be 'circulant' or 'dense', not {basis!r}.")
    with pm.Model() as model:
        f = pcn.KLPrior("f", modes, mean=MEAN)
        pm.Poisson("count", pm.math.exp(f) / counts.size, observed=counts.reshape(modes.shape))
    return model


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", required=True, metavar="DIR", help=f"folder that holds {FILE}")
    parser.add_argument("--basis", choices=["circulant", "dense"], default="circulant")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--tune", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    with build_model(args.data, args.basis):
        idata = pm.sample(
            args.draws,
            tune=args.tune,
            chains=args.chains,
            step=pcn.PCNL_V(),
            random_seed=args.seed,
            var_names=["f"],
            compute_convergence_checks=False,  # slow for thousands of values; see the ESS below
        )

    field = idata.posterior["f"].to_numpy().reshape(args.chains, args.draws, -1)
    total = np.exp(field).mean(axis=-1)
    ess = az.ess(idata, var_names=["f"])["f"].to_numpy()
    print(f"Expected number of saplings: {total.mean():.1f} ± {total.std():.1f}")
    print(f"Bulk ESS of the field: median {np.median(ess):.0f}, minimum {ess.min():.0f}")


if __name__ == "__main__":
    main()
