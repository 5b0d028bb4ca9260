"""`sample`: `pm.sample` for runs that outlast a job or outgrow a machine."""

import logging
import multiprocessing
import numbers
import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any, Literal

import numpy as np
import pymc as pm
from pymc.util import get_state_from_generator

from pymc_pcn.compat import step_methods
from pymc_pcn.engine.options import Options
from pymc_pcn.numerics.pools import as_executor
from pymc_pcn.numerics.threads import limited_blas
from pymc_pcn.runs import arguments, executors
from pymc_pcn.runs.checkpoint import Checkpoint, open_checkpoint
from pymc_pcn.runs.draws import Column, make_columns
from pymc_pcn.runs.fingerprint import fingerprint
from pymc_pcn.runs.labelling import Labels
from pymc_pcn.runs.lazy_result import build_result, check_convergence
from pymc_pcn.runs.progress import show_progress
from pymc_pcn.runs.refusals import check_same_run
from pymc_pcn.runs.sampler import Point, Sampler
from pymc_pcn.steps.stored import as_stored

_log = logging.getLogger("pymc.pcn")

_IDATA_KEYS = {"coords", "dims", "include_transformed", "log_likelihood", "log_prior"}


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    step: Any = None,
    chains: int | None = None,
    random_seed: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
    checkpoint_interval: float = 30.0,
    var_names: Sequence[str] | None = None,
    moments: Sequence[str] | None = None,
    cores: int | None = None,
    blas_cores: int | Literal["auto"] | None = "auto",
    mp_ctx: Any = None,
    initvals: Any = None,
    progressbar: bool | str = True,
    quiet: bool = False,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
    compile_kwargs: dict[str, Any] | None = None,
    model: Any = None,
    **unsupported: Any,
) -> Any:
    """Draw from the posterior like `pm.sample`, with checkpoints and on a cluster.

    Keywords not listed here mean what they do in `pm.sample`.

    Parameters
    ----------
    draws : int
        Draws for each chain after tuning. A larger number extends a stored run.
    tune : int, optional
        Tuning draws for each chain: by default 1000, or the checkpoint's when resuming. Unlike
        in `pm.sample`, a step's `default_tune_steps` is not read.
    step : optional
        As in `pm.sample`, but NUTS is always PyMC's own, and `DEMetropolis` is refused.
    chains, random_seed : optional
        As in `pm.sample`. Left out when resuming, they are taken from the checkpoint.
    checkpoint : path, optional
        A folder for the draws and the sampler's state. If it holds this run, the run goes on
        from there, and gives the draws it would have given without the break.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Runs the chains, in place of `cores` local processes. It needs no shared file system.
    checkpoint_interval : float
        A chain is saved after the first draw that ends this many seconds after its last save.
    moments : list of str, optional
        Variables whose posterior mean and standard deviation are accumulated as the run goes.
        By default, each `KLPrior` field that `var_names` leaves out.
    blas_cores : int, "auto" or None
        BLAS threads: by default one for each chain. A number is shared among the local
        processes, or given to each chain on an executor. `None` sets no limit.
    mp_ctx : str or multiprocessing context, optional
        How local processes start. The default is Python's, even for a JAX mode, which needs
        "spawn" or "forkserver".
    initvals : optional
        As in `pm.sample`, but a value that it would ignore is an error.
    progressbar : bool or str
        Whether to show progress. All of PyMC's named styles give the same display.
    quiet : bool
        Hides progress and the note on resuming, and skips the convergence checks.
    idata_kwargs : dict, optional
        Only `coords`, `dims`, `include_transformed`, `log_likelihood` and `log_prior`.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        As from `pm.sample`. With `checkpoint`, draws are read from the folder when used. The
        group `posterior_moments` has `{name}_mean`, `{name}_sd` and `{name}_chain_mean`.

    Raises
    ------
    CheckpointError
        If the folder holds another run or other files, is damaged, has a newer format, is in
        use, or is read-only and lacks some of the draws. It is left as it was.
    """
    idata_kwargs = idata_kwargs or {}
    _check_keywords(unsupported, idata_kwargs, checkpoint_interval)
    _check_counts(0, draws=draws, tune=tune)
    _check_counts(1, chains=chains, cores=cores)
    _check_counts(1, blas_cores=None if blas_cores == "auto" else blas_cores)
    model = pm.modelcontext(model)
    if not model.free_RVs:
        raise ValueError("The model has no free variables, so there is nothing to sample.")
    arguments.check_initvals(model, initvals)
    executor = None if executor is None else as_executor(executor)
    if mp_ctx is None or isinstance(mp_ctx, str):
        mp_ctx = multiprocessing.get_context(mp_ctx)
    cores = cores or min(4, max((os.cpu_count() or 1) // 2, 1))
    transformed = idata_kwargs.get("include_transformed", False)
    stored, moments, outputs = arguments.choose_outputs(model, var_names, moments, transformed)

    with ExitStack() as stack:
        folder = checkpoint
        if folder is None:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="pymc_pcn-"))
        store = stack.enter_context(open_checkpoint(folder))
        chains = int(chains or store.run.get("chains", max(2, cores)))
        tune = int(store.run.get("tune", 1000) if tune is None else tune)
        resumes_seed = store.run and random_seed is None
        seed = store.run["seed"] if resumes_seed else arguments.describe_seed(random_seed)
        cores = min(cores, chains) if executor is None else 1
        threads = 1 if blas_cores == "auto" else blas_cores and max(blas_cores // cores, 1)
        stack.enter_context(limited_blas(threads))

        rngs = arguments.chain_generators(seed, chains)
        seeds = [rng.integers(2**30) for rng in rngs]
        step = as_stored(step, store.run.get("sampler", []), model)
        step, starts = arguments.steps_and_starts(model, step, initvals, seeds, compile_kwargs)
        asked = {
            "chains": chains,
            "tune": tune,
            "seed": seed,
            "sampler": step_methods.describe(step),
            "var_names": sorted(stored),
            "moments": sorted(moments),
            "warmup": not discard_tuned_samples,
        }
        if store.run:
            check_same_run(store, asked, model, outputs, starts, initvals is not None)
            starts = store.starts()
        evaluate = arguments.Evaluator(model, outputs)
        first = evaluate(starts[0])
        examples = {name: np.array(first[name]) for name in outputs}
        labels = Labels.of(model, examples, idata_kwargs.get("coords"), idata_kwargs.get("dims"))
        if not store.run:
            asked["model"] = None if checkpoint is None else fingerprint(model, outputs, starts[0])
            columns = _columns({name: examples[name] for name in stored}, labels, step, draws)
            store.create(asked, columns, starts)

        sampler = Sampler(
            model=model,
            step=step,
            evaluate=evaluate,
            columns=store.columns,
            moments=moments,
            starts=starts,
            rngs=[get_state_from_generator(rng) for rng in rngs],
            tune=tune,
            draws=int(draws),
            warmup=store.run["warmup"],
            blas_threads=threads,
        )
        done = [store.verify(chain).iteration for chain in range(chains)]
        coords = {str(name): coord.values for name, coord in labels.coords.items()}
        store.reserve(sampler.draws, done, coords)
        if checkpoint is not None and min(done) < sampler.total:
            store.save_labels(labels.to_plain())
        if any(done) and not quiet:
            _log.info("Resuming %s at iterations %s of %d.", store.folder, done, sampler.total)

        todo = [chain for chain in range(chains) if done[chain] < sampler.total]
        work = (sampler, todo, store.state, checkpoint_interval)
        if executor is not None:
            batches = executors.on_executor(*work, executor)
        elif min(cores, len(todo)) > 1:
            batches = executors.in_processes(*work, cores, mp_ctx)
        else:
            batches = executors.in_this_process(*work)
        with show_progress(done, tune, sampler.total, bool(progressbar) and not quiet) as report:
            _record(batches, store, report, checkpoint is not None)
        states = [store.state(chain) for chain in range(chains)]
        groups = build_result(
            store, labels, states, draws, not discard_tuned_samples, checkpoint is None
        )

    if compute_convergence_checks and not quiet:
        check_convergence(groups, model)
    return _with_densities(step_methods.make_result(groups), model, idata_kwargs)


def _check_keywords(unsupported: dict, idata_kwargs: dict, interval: float) -> None:
    if unsupported.get("return_inferencedata") is True:
        del unsupported["return_inferencedata"]
    if unsupported:
        advice = "For other keywords of pm.sample, use pm.sample."
        if options := [key for key in unsupported if key in Options.__dataclass_fields__]:
            given = ", ".join(f"{key}=..." for key in options)
            advice = f"Give a step's options to the step, as in step=pymc_pcn.PCN_MV({given})."
            if "target_accept" in options:
                advice += (
                    " Its default target suits it, and the 0.9 usual for NUTS would slow it down. "
                    "For NUTS, give pm.NUTS(vars, target_accept=...) in `step`."
                )
        elif unsupported.keys() & {"nuts_sampler", "nuts_sampler_kwargs", "nuts"}:
            advice = (
                "Only PyMC's own NUTS runs here or beside this package's steps. Leave that out, "
                "and give any options to pm.NUTS(vars, ...) in `step`."
            )
        names = ", ".join(map(repr, unsupported))
        raise TypeError(f"pymc_pcn.sample does not take {names}. {advice}")
    if unknown := sorted(idata_kwargs.keys() - _IDATA_KEYS):
        raise TypeError(f"`idata_kwargs` does not take {unknown}, only {sorted(_IDATA_KEYS)}.")
    if not isinstance(interval, numbers.Real) or not interval >= 0:
        raise ValueError(f"`checkpoint_interval` must be 0 or more seconds, not {interval!r}.")


def _check_counts(least: int, **counts: Any) -> None:
    for name, value in counts.items():
        if value is None and name != "draws":
            continue
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")


def _columns(examples: Point, labels: Labels, step: Any, draws: int) -> list[Column]:
    stats, sources = arguments.statistics(step)
    stat_dims = {name: [f"{name}_dim_0"] * value.ndim for name, value in stats.items()}
    return [
        *make_columns("posterior", examples, labels.dims, {}, int(draws)),
        *make_columns("sample_stats", stats, stat_dims, sources, int(draws)),
    ]


def _record(batches: executors.Batches, store: Checkpoint, report: Any, kept: bool) -> None:
    try:
        with closing(batches):
            for batch in batches:
                store.append(batch)
                report(batch.chain, batch.stop)
    except BaseException as error:
        if kept and store.has_progress:
            error.add_note(f"The run is saved in {store.folder}. The same call resumes it.")
        raise


def _with_densities(result: Any, model: Any, idata_kwargs: dict[str, Any]) -> Any:
    computers = {
        "log_likelihood": pm.stats.compute_log_likelihood,
        "log_prior": pm.stats.compute_log_prior,
    }
    for key, compute in computers.items():
        if names := idata_kwargs.get(key):
            names = None if names is True else names
            result = compute(result, var_names=names, model=model, progressbar=False)
    return result
