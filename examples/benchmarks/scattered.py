"""A nearest-neighbour process on scattered points, beside GPBoost's Laplace approximation."""

import resource
import signal
import subprocess
import time

import arviz as az
import numpy as np
import pymc as pm
from scipy import special

import pymc_pcn as pcn
from examples.benchmarks.measure import Result, isolated, number, table

SIZES, N_HELD, N_GROUPS, NEIGHBOURS = (10_000, 100_000), 1000, 10, 15
LS, SD, GROUP_SD, INTERCEPT, SLOPE = 0.05, 1.0, 0.3, 0.5, 0.5
HYPER, TUNE, TARGET = ["ls", "sd", "group_sd"], 200, 400
DRAWS = 1000  # in shorter runs, the least of so many estimates of ESS is mostly noise
PEER_LIMIT = 2100  # CPU seconds, for the fit alone


def simulate(n: int) -> dict[str, np.ndarray]:
    """The field is a Matérn 3/2 process, from random Fourier features. The last rows are held."""
    rng, n = np.random.default_rng(0), n + N_HELD
    sites, x, group = rng.random((n, 2)), rng.normal(size=n), rng.integers(N_GROUPS, size=n)
    omega = rng.normal(size=(2, 5000)) / np.sqrt(rng.chisquare(3, 5000) / 3) / LS
    phases = rng.uniform(0, 2 * np.pi, 5000)
    waves = [np.cos(part @ omega + phases).sum(axis=1) for part in np.array_split(sites, 200)]
    eta = INTERCEPT + SLOPE * x + SD * np.concatenate(waves) / 50
    eta += rng.normal(0, GROUP_SD, N_GROUPS)[group]
    responses = {
        "poisson": rng.poisson(np.exp(eta)),
        "bernoulli": rng.binomial(1, special.expit(eta)),
        "gaussian": rng.normal(eta, 0.5),
    }
    return {"sites": sites, "x": x, "group": group, "eta": eta} | responses


def model_of(data: dict[str, np.ndarray], family: str) -> pm.Model:
    sites, x, group, y = (data[key][:-N_HELD] for key in ("sites", "x", "group", family))
    with pm.Model() as model:
        ls, sd = pcn.PCLengthscale("ls", below=0.02), pcn.PCSigma("sd", above=3)
        f = pcn.GMRF("f", pcn.Vecchia(sd**2 * pcn.Matern(2, 1.5, ls), sites, NEIGHBOURS))
        effects = pm.Normal("effects", 0, pcn.PCSigma("group_sd", above=1), shape=N_GROUPS)
        eta = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * x + effects[group] + f
        if family == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        elif family == "bernoulli":
            pm.Bernoulli("y", logit_p=eta, observed=y)
        else:
            pm.Normal("y", eta, pm.HalfNormal("noise"), observed=y)
    return model


def scores(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Result:
    return {
        "rmse": np.sqrt(np.mean((mean - truth) ** 2)),
        "coverage": np.mean(abs(mean - truth) < 1.96 * sd),
    }


def ours(n: int, family: str, draws: int, seed: int = 1) -> Result:
    """One chain. An iteration is a substep: a move of the hyperparameters, and one of the field."""
    data, start, marks = simulate(n), time.process_time(), []
    with model_of(data, family) as model:
        idata = pm.sample(
            draws, tune=TUNE, chains=1, step=pcn.auto(substeps=1), random_seed=seed,
            progressbar=False, callback=lambda **_: marks.append(time.process_time()),
            compute_convergence_checks=False,
        )  # fmt: skip
        seconds, posterior = time.process_time() - start, idata.posterior
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        f = pcn.conditional("new", model["f"], data["sites"][-N_HELD:], joint=False)
        linear = model["b"] * data["x"][-N_HELD:] + model["effects"][data["group"][-N_HELD:]]
        pm.Deterministic("eta", model["a"] + linear + f)
        predictive = pm.sample_posterior_predictive(idata, var_names=["eta"], progressbar=False)
    eta, sizes = predictive.posterior_predictive["eta"].to_numpy()[0], az.ess(idata)
    each, worst = (
        (marks[-1] - marks[TUNE]) / (draws - 1),
        min(float(sizes[x].min()) for x in posterior),
    )
    return scores(data["eta"][-N_HELD:], eta.mean(axis=0), eta.std(axis=0)) | {
        "each": each,
        "hyper": min(float(sizes[name]) for name in [*HYPER, "noise"] if name in posterior) / draws,
        "worst": worst / draws,
        "seconds": seconds + each * draws * (TARGET / worst - 1),
        "memory": memory,
        "estimates": [float(posterior[name].mean()) for name in [*HYPER, "b"]],
    }


def gpboost(n: int) -> Result:
    """With its iterative solver. The groups are fixed effects here, which is less work for it."""
    import gpboost as gpb

    data, start = simulate(n), time.process_time()
    X = np.c_[data["x"], np.eye(N_GROUPS)[data["group"]]]
    model = gpb.GPModel(
        gp_coords=data["sites"][:n], cov_function="matern", cov_fct_shape=1.5, gp_approx="vecchia",
        num_neighbors=NEIGHBOURS, likelihood="poisson", matrix_inversion_method="iterative",
    )  # fmt: skip
    signal.setitimer(signal.ITIMER_PROF, PEER_LIMIT)  # which ends the process
    model.fit(y=data["poisson"][:n], X=X[:n])
    signal.setitimer(signal.ITIMER_PROF, 0)
    seconds = time.process_time() - start
    found = model.predict(
        gp_coords_pred=data["sites"][n:], X_pred=X[n:], predict_var=True, predict_response=False
    )
    (variance, ls), slopes = (np.atleast_2d(x)[0] for x in (model.get_cov_pars(), model.get_coef()))
    return scores(data["eta"][n:], found["mu"], np.sqrt(found["var"])) | {
        "seconds": seconds,
        "estimates": [ls, np.sqrt(variance), np.std(slopes[1:], ddof=1), slopes[0]],
    }


def fit_row(name: str, n: int, fit: Result) -> list:
    estimates = ", ".join(map(number, fit["estimates"]))
    return [name, n, fit["seconds"], estimates, fit["rmse"], fit["coverage"]]


def peer_row(n: int) -> list:
    try:
        return fit_row("GPBoost", n, isolated(gpboost, n))
    except subprocess.CalledProcessError as error:
        if error.returncode != -signal.SIGPROF:
            raise
        return ["GPBoost", n, f"> {number(PEER_LIMIT)}", "cut", "", ""]


def report(data: str) -> str:
    mixing, fits = [], []
    for n in SIZES:
        for family in ("poisson", "bernoulli", "gaussian"):
            run = isolated(ours, n, family, DRAWS)
            figures = 1000 * run["each"], run["hyper"], run["worst"], run["memory"]
            mixing.append([family.capitalize(), n, *figures])
            if family == "poisson":
                # The race is close on the fewer points, where more seeds are affordable.
                more = [isolated(ours, n, family, DRAWS, x) for x in (2, 3) if n == SIZES[0]]
                fits += [fit_row(f"Ours, seed {i}", n, x) for i, x in enumerate([run, *more], 1)]
                fits.append(peer_row(n))
    first = [
        "Data",
        "Points",
        "ms an iteration",
        "Hyperparameters' ESS an iteration",
        "Worst",
        "GB",
    ]
    second = ["Fit", "Points", "Seconds", "`ls`, `sd`, `group_sd`, `b`", "RMSE", "Coverage"]
    return f"{table(first, mixing)}\n\n{table(second, fits)}"
