"""What tuning will spend on a solver, in words."""

from pymc_pcn.engine.chain import Chain
from pymc_pcn.maps.stages import Product
from pymc_pcn.moves.proposals.stride import MAX_KICKS
from pymc_pcn.problem.posterior import Posterior
from pymc_pcn.tuning.field import optimise
from pymc_pcn.tuning.field.low_rank import LowRankLearner
from pymc_pcn.tuning.solver import gauss_newton
from pymc_pcn.tuning.solver.surrogate import SurrogateLearner

MOST_DENSE, MOST_DENSE_IF_FIXED = 1000, 4000  # points of a process, past which a fit takes long


def dense_advice(posterior: Posterior) -> str | None:
    stages = [
        x for term in posterior.field_map.terms for x in term.stages if isinstance(x, Product)
    ]
    size = max((len(x.matrix) for x in stages if len(x.matrix) == x.matrix.shape[1]), default=0)
    if size <= (MOST_DENSE if posterior.basis_moves else MOST_DENSE_IF_FIXED):
        return None
    return (
        f"a dense Gaussian process on {size:,} points is slow, since its cost grows as their cube. "
        "GMRF(name, Vecchia(cov_func, X)) is a close prior whose cost grows in proportion."
    )


def forecast(chain: Chain) -> str:
    options, plan, kernel, posterior = chain.options, chain.plan, chain.kernel, chain.posterior
    if options.tuning_solves is not None:
        return f"a chain spends at most {options.tuning_solves:,} solves on tuning"
    each = MAX_KICKS if kernel.uses_path else max(kernel.n_uniforms - 1, 1)
    each += bool(posterior.context.hyper.size and posterior.hyper_needs_solve)
    substeps = plan.substeps_range[1] if plan.substeps_range else int(options.substeps)
    substeps += posterior.likelihood.is_delayed  # for the scout
    most = substeps * each * (1 + posterior.n_differences)
    text = f"a chain spends up to {most:,} solves on each draw of tuning"
    if plan.learner is SurrogateLearner:
        text += (
            f", and up to {gauss_newton.MAX_SOLVES:,} more on linearising the solver, "
            f"{gauss_newton.SOLVES_PER_DRAW} a draw"
        )
    elif plan.learner is LowRankLearner:
        text += (
            f", about {optimise.MAX_SOLVES:,} more on finding the mode, and a few for each "
            "informed direction at every refit"
        )
    return f"{text}; `tuning_solves` caps the total"
