"""PyMC's step protocol, shared by every sampler."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.step_methods.arraystep import ArrayStepShared
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column

from pymc_pcn.kernels.loop import compiled_loop
from pymc_pcn.kernels.run import Kernel
from pymc_pcn.model.cut import Reading
from pymc_pcn.model.evaluator import Infeasible, Point
from pymc_pcn.model.partition import partition
from pymc_pcn.model.target import ShapesChanged
from pymc_pcn.steps.audit import Misread, next_reading
from pymc_pcn.steps.chain import Chain
from pymc_pcn.steps.failures import FailureWatch
from pymc_pcn.steps.options import Options
from pymc_pcn.steps.posterior import Posterior
from pymc_pcn.steps.start import start_chain
from pymc_pcn.steps.state import dump, load
from pymc_pcn.steps.strategy import DESCRIPTIONS, Strategy
from pymc_pcn.threads import BLAS

_log = logging.getLogger("pymc.pcn")


@dataclass_state
class FunctionSpaceState(StepMethodState):
    tune: bool
    chain: dict[str, Any] | None


class FunctionSpaceStep(ArrayStepShared):
    """A subclass names its kernel and its defaults."""

    kernel: ClassVar[Kernel]
    default_beta: ClassVar[float] = 0.2
    default_target_accept: ClassVar[float]

    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list]]] = {
        "acceptance_rate": (np.float64, []),
        "beta": (np.float64, []),
        "potential": (np.float64, []),
        "n_active": (np.int64, []),
        "n_evals": (np.int64, []),
        "n_failed": (np.int64, []),
    }
    _state_class = FunctionSpaceState

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # PyMC would make a step for every variable of the model, Gaussian or not.
        if kwargs.get("blocked") is False and not args and kwargs.get("vars") is None:
            raise ValueError("blocked=False needs `vars`: name the variables that each get a step.")
        return super().__new__(cls, *args, **kwargs)

    def __init__(
        self,
        vars: Any,
        hyper: Any,
        options: Options,
        model: pm.Model | None,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: Mapping[str, Any] | None,
        blocked: bool,
    ) -> None:
        if options.finite_differences is not None and not self.kernel.uses_gradient:
            raise TypeError(
                f"`finite_differences` does not apply to {type(self).__name__}, whose moves use no "
                "gradient. Leave it out."
            )
        self._model = model = pm.modelcontext(model)
        self._options, self._compile_kwargs = options, dict(compile_kwargs or {})
        point = model.initial_point(random_seed=0) if initial_point is None else initial_point
        self._point = {name: np.array(value) for name, value in point.items()}
        self._split = split = partition(model, vars, hyper, self._point)
        values = [model.rvs_to_values[rv] for rv in (*split.block, *split.hyper)]
        super().__init__(values, {}, blocked, rng=rng)
        self.tune = True
        self._failures = FailureWatch()
        self._chain: Chain | None = None
        self._restored: dict[str, Any] | None = None
        self._strategies: dict[Reading, Strategy] = {}
        # Now, so that errors are prompt and forked workers inherit the compiled code.
        self._announce(self._strategy(), vars is None)

    def _with_defaults(
        self, beta: float | None, target_accept: float | None
    ) -> tuple[float, float]:
        return (
            self.default_beta if beta is None else beta,
            self.default_target_accept if target_accept is None else target_accept,
        )

    def _strategy(self, reading: Reading = Reading.FAST) -> Strategy:
        if reading in self._strategies:
            return self._strategies[reading]
        split, kernel, options = self._split, self.kernel, self._options
        with BLAS.single():
            posterior = Posterior(
                self._model, split.block, split.hyper, self._point, kernel, options,
                self._compile_kwargs, reading,
            )  # fmt: skip
            self._strategies[reading] = Strategy(kernel, options, posterior)
        if posterior.functions.compiled is not None:
            compiled_loop(kernel.propose)
        return self._strategies[reading]

    def _announce(self, strategy: Strategy, chose_variables: bool) -> None:
        name, split = type(self).__name__, self._split
        if chose_variables:
            groups = [[rv.name for rv in rvs] for rvs in (split.block, split.hyper, split.rest)]
            _log.info("%s: Gaussian block %s, hyper %s, left to PyMC %s", name, *groups)
        if self._options.adaptation == "auto" and strategy.method is not None:
            _log.info("%s: adaptation='auto' chose %s", name, DESCRIPTIONS[strategy.method])
        posterior = strategy.posterior
        if not (posterior.functions.compiled or posterior.is_expensive or self._compile_kwargs):
            _log.info("%s: Numba cannot compile this model, so the loop runs in Python", name)

    def _drop_if_resized(self) -> None:
        """After ``pm.set_data`` with arrays of a new size, the model has to be read again."""
        if any(strategy.posterior.is_resized for strategy in self._strategies.values()):
            self._point = self._model.initial_point(random_seed=0)
            self._strategies, self._chain, self._restored = {}, None, None

    def _live_chain(self) -> Chain:
        if self._chain is None:
            self._drop_if_resized()
            state = load(self._restored)
            strategy = self._strategy(Reading(state.reading if state else 0))
            self._chain, self._restored = Chain(strategy, state), None
        return self._chain

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        chain = self._ready_chain(point)
        state, queue = chain.state, chain.state.queue
        assert queue is not None
        row, queue.taken = queue.taken, queue.taken + 1
        point = dict(point)
        for name, rows in queue.values.items():
            kept = rows[row, ...]
            point[name] = kept.copy()
            if name not in chain.target.hyper_names:  # those keep the arrays that were evaluated
                state.values[name] = kept
        stats = queue.record(row)
        if not self.tune:
            stats = self._failures.see(stats, chain.posterior.functions.last_failure)
        return point, [stats]

    def _ready_chain(self, point: Point, n_tuned: int = 0) -> Chain:
        """The chain, at `point` and with a draw to hand over, under a reading that holds."""
        chain = self._live_chain()
        try:
            if not chain.is_at(point):
                chain = self._follow(point)
            state = chain.state
            if n_tuned:
                with BLAS.single():
                    chain.tune_unseen(n_tuned, self.rng)
            if not (self.tune or state.is_frozen):
                chain.freeze(type(self).__name__)
            if state.queue is None or state.queue.is_empty:
                with BLAS.single():
                    chain.advance(self.tune, self.rng)
        except Misread as error:
            reading = next_reading(chain.posterior.reading, error, self.tune)
            n_tuned = max(n_tuned, chain.state.tuner.n_draws if chain.has_started else 0)
            self._chain = Chain(self._strategy(reading))
            return self._ready_chain(point, n_tuned)
        return chain

    def _follow(self, point: Point) -> Chain:
        self._drop_if_resized()
        chain = self._live_chain()
        with BLAS.single():
            try:
                if chain.has_started:
                    chain.follow(point, self.tune, self.rng)
                else:
                    start_chain(chain, self._model, point, self.tune, self.rng)
            except (Infeasible, Misread, ShapesChanged):
                if chain.posterior.checksum == chain.posterior.first_checksum:
                    raise
                # New data can need another cut: they may make an offset infinite, or a mask longer.
                self._strategies, self._chain = {}, None
                self._point = {name: np.array(value) for name, value in point.items()}
                return self._follow(point)
        return chain

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[dict[str, Any]]]:
        """Advance the step's own variables, with the others as it last saw them."""
        chain = self._live_chain()
        others = self._point | (chain.state.values if chain.has_started else {})
        point, stats = self.step(DictToArrayBijection.rmap(q0, others))
        return DictToArrayBijection.map({name: point[name] for name in self.var_names}), stats

    def reset_tuning(self) -> None:
        """Forget the chain and all that it learnt."""
        self._chain = self._restored = None

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a new chain. PyMC 6 calls this."""
        self.set_rng(rng)

    def set_rng(self, rng: Any) -> None:
        """Start a new chain. PyMC 5 calls this; in a worker process, it calls nothing else."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.reset_tuning()

    @property
    def chain(self) -> dict[str, Any] | None:
        """The part of ``sampling_state`` that holds the chain, as plain dicts and arrays."""
        is_live = self._chain is not None and self._chain.has_started
        return dump(self._chain.state) if self._chain and is_live else self._restored

    @chain.setter
    def chain(self, state: dict[str, Any] | None) -> None:
        self._chain, self._restored = None, state

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that define this sampler, in a form that JSON can hold."""
        return self._options.as_json() | {"hyper": [rv.name for rv in self._split.hyper]}

    def __getstate__(self) -> dict[str, Any]:
        self._drop_if_resized()
        return self.__dict__ | {"_strategies": {}, "_chain": None, "_restored": self.chain}

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        # Metropolis has the same column, and a compound step shows one of each heading.
        headings = {"accept_rate": "Accept Rate", "beta": "Beta"}
        columns = [
            TextColumn(f"{{task.fields[{key}]:0.2f}}", table_column=Column(heading, ratio=1))
            for key, heading in headings.items()
        ]
        return columns, {key: [0.0] * n_chains for key in headings}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict], dict], ...]:
        return (lambda stats: {"accept_rate": stats["acceptance_rate"], "beta": stats["beta"]},)
