"""Choose what to learn and how hard to work, from a step's keywords and the model's structure."""

import numpy as np

from pymc_pcn.adaptation.base import Learner
from pymc_pcn.adaptation.curvature import MAX_RANK
from pymc_pcn.adaptation.hyper import HyperProposal
from pymc_pcn.adaptation.low_rank import LowRankLearner
from pymc_pcn.adaptation.online import OnlineLearner
from pymc_pcn.adaptation.step_size import StepSize
from pymc_pcn.adaptation.surrogate import SurrogateLearner
from pymc_pcn.adaptation.tuner import Plan, Tuner
from pymc_pcn.adaptation.windowed import WindowedLearner
from pymc_pcn.kernels.reference import check_reference, prior_reference
from pymc_pcn.kernels.run import Kernel
from pymc_pcn.steps.options import Options
from pymc_pcn.steps.posterior import Posterior

MAX_SUBSTEPS = 256
MAX_SUBSTEPS_IN_PYTHON = 32
MAX_SUBSTEPS_WITH_SOLVER = 8
MAX_SUBSTEPS_WITH_HYPER = 16

DESCRIPTIONS = {
    "gradient": "'low_rank', fitted with the model's gradient",
    "surrogate": "'low_rank', fitted by linearising the black box",
    "draws": "'low_rank', fitted to the draws alone",
    "moments": "'moments'",
    "fisher": "'fisher'",
    "fixed": "'fixed'",
}


class Strategy:
    def __init__(self, kernel: Kernel, options: Options, posterior: Posterior) -> None:
        self.kernel, self.options, self.posterior = kernel, options, posterior
        target, schedule = posterior.target, options.schedule
        self.method = self._choose_method()
        if options.reference is not None:
            check_reference(options.reference, target.n_modes)
        if (
            schedule
            and not isinstance(schedule.order, str)
            and max(schedule.order) >= target.n_modes
        ):
            raise ValueError(
                f"The schedule's `order` names mode {max(schedule.order)}, but the step has "
                f"{target.n_modes} modes. Give indices from 0 to {target.n_modes - 1}."
            )
        self.plan = Plan(
            options.target_accept,
            self._substeps_cap() if options.substeps == "auto" else None,
            self._substeps_floor(),
            schedule,
            may_fall_back=options.adaptation == "auto",
            has_gradient=self.method == "gradient" and not posterior.is_expensive,
            uses_path=kernel.uses_path,
        )
        # The paper's chains, and a reference that the user vouches for, take plain steps.
        self.guards = self.method not in (None, "fixed") and schedule is None

    def _choose_method(self) -> str | None:
        options, graph = self.options, self.posterior.target.graph
        if options.adaptation == "fisher" and not options.finite_differences:
            if graph.gradient is None:
                raise ValueError(
                    "adaptation='fisher' needs the gradient of the log-likelihood, and the model "
                    "has none. Use adaptation='auto' or 'moments', or give black_box a `vjp`."
                )
            return "fisher"
        if options.adaptation not in ("auto", "low_rank"):
            return options.adaptation
        if options.schedule is not None or options.finite_differences or not graph.field_size:
            return "moments"
        if graph.gradient is not None:
            return "gradient"
        return "surrogate" if self._likelihood_curves() else "draws"

    def _likelihood_curves(self) -> bool:
        """If Φ is linear in the solver's output, that is a log-likelihood, with no curvature."""
        posterior, graph = self.posterior, self.posterior.target.graph
        if not graph.solved or graph.partial_gradients is None:
            return False
        context = posterior.first_context()
        slopes = [
            posterior.functions.partials(context.field_map.offset, context.params, outputs)[2]
            for outputs in np.random.default_rng(0).uniform(0.2, 0.8, (2, graph.n_outputs))
        ]
        is_linear = np.allclose(slopes[0], slopes[1], rtol=1e-9, atol=0) and slopes[0].any()
        return not is_linear

    def _substeps_cap(self) -> int:
        posterior, target = self.posterior, self.posterior.target
        if posterior.is_expensive:
            return MAX_SUBSTEPS_WITH_SOLVER // (2 if target.hyper_names else 1)
        if target.hyper_names:
            return MAX_SUBSTEPS_WITH_HYPER
        cap = MAX_SUBSTEPS if posterior.functions.compiled else MAX_SUBSTEPS_IN_PYTHON
        # Less for a large field, where storing a draw costs little beside making it.
        return min(cap, max(2**19 // (target.n_modes + target.graph.field_size), 16))

    def _substeps_floor(self) -> int:
        """On a tiny model a few transitions cost less than storing a draw, and shorten stalls."""
        target = self.posterior.target
        if not self.posterior.functions.compiled or target.hyper_names or self.kernel.uses_path:
            return 1
        return int(np.clip(2000 // (target.n_modes + target.graph.field_size), 1, 6))

    def gradient_scope(self, tuner: Tuner) -> str | None:
        """Where the kernel's gradient acts."""
        if not self.kernel.uses_gradient:
            return None
        is_fitted = isinstance(tuner.learner, LowRankLearner) and tuner.learner.stand_in is not None
        is_enough = is_fitted and not tuner.needs_whole_gradient
        return "active" if is_enough and self._images_are_cheap() else "all"

    def _images_are_cheap(self) -> bool:
        """Whether a gradient on the active directions costs less than one through the basis."""
        field_map = self.posterior.field_map
        return field_map.is_dense or field_map.size**2 <= 20 * field_map.n_modes

    def _threshold(self) -> float:
        """The smallest whitened curvature that the reference follows."""
        if self.posterior.target.field_inputs:
            return 0.02  # hyperparameters may raise it later
        if self.kernel.uses_gradient and not self._images_are_cheap():
            return 0.5  # the gradient acts on all modes, and deals with mild curvature itself
        return 0.02 if self.kernel.uses_path else 0.05

    def new_tuner(self, hyper_values: np.ndarray, rng: np.random.Generator) -> Tuner:
        options, posterior, method = self.options, self.posterior, self.method
        initial = options.reference or prior_reference(posterior.target.n_modes)
        # Beside a dense basis, a direction costs little. Beside a fast one, it costs a lot.
        learner, enough = Learner(), MAX_RANK if posterior.field_map.is_dense else 80
        if options.schedule is not None:
            fisher = method == "fisher"
            learner = OnlineLearner.start(options.schedule, fisher, posterior, initial, rng)
        elif method in ("moments", "fisher", "draws"):
            fisher, correlated = method == "fisher", method == "draws"
            learner = WindowedLearner.start(posterior, initial, fisher, correlated)
        elif method == "gradient":
            learner = LowRankLearner(self._threshold(), enough)
        elif method == "surrogate":
            learner = SurrogateLearner(self._threshold(), enough)
        if options.substeps != "auto":
            substeps = int(options.substeps)
        else:
            substeps = 2 if self.kernel.uses_path or posterior.is_expensive else 4
        hyper = HyperProposal.start(hyper_values) if hyper_values.size else None
        return Tuner(learner, StepSize(float(options.beta)), substeps, hyper)
