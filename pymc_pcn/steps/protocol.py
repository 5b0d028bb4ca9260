"""PyMC's step protocol, shared by every sampler."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars

from pymc_pcn.compat.step_base import StepBase
from pymc_pcn.engine.chain import MISMATCH_STATS
from pymc_pcn.engine.forecast import dense_advice, forecast
from pymc_pcn.engine.options import Options
from pymc_pcn.moves.kernels.loop import compiled_loop
from pymc_pcn.moves.kernels.sweep_loop import sweep_of
from pymc_pcn.moves.kernels.transition import Kernel
from pymc_pcn.numerics.threads import BLAS
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.reading.affine.cut import Reading
from pymc_pcn.reading.affine.rules import ShapesChanged
from pymc_pcn.reading.audit import Misread, next_reading
from pymc_pcn.reading.partition import partition
from pymc_pcn.reading.reader import ModelReader
from pymc_pcn.steps import saving
from pymc_pcn.steps.failures import FailureWatch
from pymc_pcn.steps.model_chain import ModelChain
from pymc_pcn.symbolic.evaluator import Point

_log = logging.getLogger("pymc.pcn")

SOLVER_STATS: dict[str, tuple[type, list]] = {
    **dict.fromkeys((*MISMATCH_STATS, "chi_square"), (np.float64, [])),
    **dict.fromkeys(("n_coarse_evals", "n_observations"), (np.int64, [])),
}


class FunctionSpaceStep(StepBase):
    """A subclass names its kernel and its defaults."""

    kernel: ClassVar[Kernel]
    default_beta: ClassVar[float] = 0.2
    default_target_accept: ClassVar[float]

    stats_dtypes_shapes: dict[str, tuple[type, list]] = {  # noqa: RUF012
        **dict.fromkeys(
            ("acceptance_rate", "hyper_acceptance_rate", "beta", "potential"), (np.float64, [])
        ),
        **dict.fromkeys(("n_active", "n_evals", "n_failed", "n_misread"), (np.int64, [])),
    }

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
        self._split = split = partition(
            model, vars, hyper, self._point, options, self.kernel.uses_gradient
        )
        values = [model.rvs_to_values[rv] for rv in (*split.block, *split.hyper, *split.forward)]
        super().__init__(values, {}, blocked, rng=rng)
        self.tune, self._chose_variables, self._failures = True, vars is None, FailureWatch()
        self._readers: dict[Reading, ModelReader] = {}
        self._chain: ModelChain | None = None
        self._saved: dict[str, Any] | None = None
        # Now, so that errors are prompt and forked workers inherit the compiled code.
        self._announce(chain := self._new_chain())
        further = dict(SOLVER_STATS) if chain.engine.posterior.is_expensive else {}
        if split.moved[1]:
            further |= {"n_hyper": (np.int64, []), "path_share": (np.float64, [])}
        if chain.reader.shortest_range is not None:
            further["range_in_edges"] = np.float64, []
        stats = self.stats_dtypes_shapes = self.stats_dtypes_shapes | further
        self.stats_dtypes = [{name: dtype for name, (dtype, _) in stats.items()}]

    def _options_of(
        self, beta: float | None, target: float | None, *others: Any, tuning_solves: int | None
    ) -> Options:
        beta = self.default_beta if beta is None else beta
        options = Options(beta, self.default_target_accept if target is None else target, *others)
        return replace(options, tuning_solves=tuning_solves, is_target_default=target is None)

    def _announce(self, chain: ModelChain) -> None:
        name, split, engine = type(self).__name__, self._split, chain.engine
        if self._chose_variables:
            groups = [[rv.name for rv in rvs] for rvs in (split.block, split.hyper, split.rest)]
            _log.info("%s: Gaussian block %s, hyper %s, left to PyMC %s", name, *groups)
        if self._options.adaptation == "auto":
            _log.info("%s: adaptation='auto' chose %s", name, engine.plan.learner.description)
        if split.inputs:
            names = [rv.name for rv in split.inputs]
            _log.info("%s: %s are not Gaussian, yet move with the block", name, names)
        if split.forward:
            names = [rv.name for rv in split.forward]
            _log.info("%s: nothing reads %s, so they are drawn after each draw", name, names)
        if split.moved[1]:
            way = "independent draws and a walk"
            if engine.posterior.taped:
                way += ", or by joint paths if tuning finds those better"
            names = [rv.name for rv in split.moved[1]]
            _log.info("%s: %s move in turn with the block, by %s", name, names, way)
        if engine.posterior.is_expensive:
            _log.info("%s: %s", name, forecast(engine))
        if advice := dense_advice(engine.posterior):
            _log.warning("%s: %s", name, advice)
        compiled = engine.posterior.likelihood.compiled
        if engine.posterior.taped and engine.posterior.is_compiled:
            sweep_of(self.kernel.propose, is_compiled=True)
        elif hasattr(compiled, "py_func"):
            compiled_loop(self.kernel.propose)
        elif not (compiled or engine.posterior.is_expensive or self._compile_kwargs):
            _log.info("%s: Numba cannot compile this model, so the loop runs in Python", name)

    def _new_chain(self, reading: Reading = Reading.FAST) -> ModelChain:
        with BLAS.single():
            if reading not in self._readers:
                sampler = self.kernel, self._options, self._compile_kwargs
                self._readers[reading] = ModelReader(
                    self._model, self._split, self._point, reading, *sampler
                )
            return ModelChain(
                type(self).__name__, self._readers[reading], self.kernel, self._options
            )

    def _drop_if_resized(self) -> bool:
        """After ``pm.set_data`` with arrays of a new size, the model has to be read again."""
        if is_resized := any(reader.is_resized for reader in self._readers.values()):
            self._point = self._model.initial_point(random_seed=0)
            self._readers, self._chain, self._saved = {}, None, None
        return is_resized

    def _live_chain(self) -> ModelChain:
        if self._chain is None:
            self._drop_if_resized()
            saved, self._saved = self._saved, None
            self._chain = self._new_chain(saving.reading_of(saved))
            if saved is not None:
                with BLAS.single():
                    saving.restore(self._chain, saved)
        return self._chain

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        try:
            chain = self._live_chain()
            draw, stats = chain.draw(point, self.tune, self.rng)
        except (Infeasible, Misread, ShapesChanged) as error:
            if not self._drop_if_resized():
                self._read_again(point, error)
        else:
            return draw, [stats if self.tune else self._failures.see(stats, chain.auditor.fault)]
        return self.step(point)

    def _read_again(self, point: Point, error: Exception) -> None:
        old, reading = self._chain, Reading.FAST
        n_misread = old.n_misread if old else 0
        if any(r.checksum != r.target.data_checksum() for r in self._readers.values()):
            # New data can need another cut: they may make an offset infinite, or a mask longer.
            self._readers, self._point = {}, {name: np.array(x) for name, x in point.items()}
        elif old is not None and isinstance(error, Misread):
            reading = next_reading(old.reader.reading, error, old.is_frozen)
            n_misread += old.is_frozen
        else:
            raise error
        self._chain = self._new_chain(reading)
        self._chain.n_owed = max(old.n_tuned, old.n_owed) if old else 0
        self._chain.n_misread = n_misread

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[dict[str, Any]]]:
        """Advance the step's own variables, with the others as it last saw them."""
        others = self._point | self._live_chain().values
        point, stats = self.step(DictToArrayBijection.rmap(q0, others))
        return DictToArrayBijection.map({name: point[name] for name in self.var_names}), stats

    def reset_tuning(self) -> None:
        """Forget the chain and all that it learnt."""
        self._chain = self._saved = None

    @property
    def chain(self) -> dict[str, Any] | None:
        """The part of ``sampling_state`` that holds the chain, as plain dicts and arrays."""
        return saving.dump(self._chain) if self._chain and self._chain.values else self._saved

    @chain.setter
    def chain(self, saved: dict[str, Any] | None) -> None:
        self._chain, self._saved = None, saved

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that define this sampler, in a form that JSON can hold."""
        return self._options.as_json() | {"hyper": [rv.name for rv in self._split.hyper]}

    def _on(self, block: list, hyper: list) -> "FunctionSpaceStep":
        """The same sampler on other variables."""
        step = type(self).__new__(type(self), block, model=self._model)
        others = self._options, self._model, None, self._point, self._compile_kwargs
        FunctionSpaceStep.__init__(step, block, hyper, *others, True)
        return step

    def __getstate__(self) -> dict[str, Any]:
        self._drop_if_resized()
        return self.__dict__ | {"_readers": {}, "_chain": None, "_saved": self.chain}
