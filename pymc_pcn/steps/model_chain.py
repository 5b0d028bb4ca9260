"""An engine's chain, kept in step with PyMC's point and with the model's data."""

import logging
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from pymc_pcn.engine.chain import Chain
from pymc_pcn.engine.options import Options
from pymc_pcn.moves.interface import Visit
from pymc_pcn.moves.kernels.transition import Kernel
from pymc_pcn.numerics.threads import BLAS
from pymc_pcn.numerics.vectors import orthonormal
from pymc_pcn.problem.likelihood import Infeasible
from pymc_pcn.reading.affine.rules import ShapesChanged
from pymc_pcn.reading.audit import Auditor
from pymc_pcn.reading.reader import ModelReader, infeasible_start
from pymc_pcn.reading.target import GraphContext
from pymc_pcn.references.coordinates import Position
from pymc_pcn.references.eigen import Reference
from pymc_pcn.steps.start import start_chain
from pymc_pcn.symbolic.evaluator import Point

_log = logging.getLogger("pymc.pcn")

MISFIT_STATS = ("chi_square", "n_observations")


@dataclass(eq=False)
class Queue:
    """Draws made ahead of PyMC's asking, a row each, of which `taken` have been handed over."""

    values: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    taken: int = 0

    def __post_init__(self) -> None:
        # Python numbers are much quicker to hand on than NumPy's.
        rows = zip(*(column.tolist() for column in self.stats.values()), strict=True)
        self.records = [dict(zip(self.stats, values, strict=True)) for values in rows]


class ModelChain:
    def __init__(self, name: str, reader: ModelReader, kernel: Kernel, options: Options) -> None:
        self.name = name
        self.reader, self.target, self.auditor = reader, reader.target, Auditor(reader)
        self.engine = Chain(kernel, options, reader.posterior())
        self.data, self.checksum = self.target.data_objects(), self.target.data_checksum()
        self.values: dict[str, np.ndarray] = {}  # of all that the step reads; none until it starts
        self.queue: Queue | None = None
        self.is_frozen = False  # whether draws have been made since tuning
        self.n_tuned = self.n_owed = 0  # draws of tuning made, and to be made unseen
        self.n_misread = 0  # audits that failed once draws had been handed over

    @property
    def context(self) -> Any:
        return self.engine.posterior.context

    def draw(
        self, point: Point, is_tuning: bool, rng: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """The next draw from `point`, and its stats."""
        is_there = self._is_at(point)
        if not is_there or self._needs_work(is_tuning):
            with BLAS.single():
                if self.reader.is_resized:
                    raise ShapesChanged
                if not self.values:
                    start_chain(self, point, is_tuning, rng)
                elif not is_there:
                    self.follow(point, is_tuning, rng)
                if self._needs_work(is_tuning):
                    self._refill(is_tuning, rng)
        draw, stats = self._take(point)
        if self.reader.forward is None:
            return draw, stats
        if (missing := self.reader.forward(draw, rng)) is None:
            return draw, stats | {"n_failed": stats["n_failed"] + 1}
        return draw | missing, stats

    def _is_at(self, point: Point) -> bool:
        """Whether nothing that the step reads has changed since its last draw."""
        for name, value in self.values.items():
            if np.asarray(point[name]).tobytes() != value.tobytes():
                return False
        return bool(self.values) and not self.target.has_new_data(self.data)

    def follow(self, point: Point, is_tuning: bool, rng: np.random.Generator) -> None:
        """Move to `point`, or start there."""
        known = self.values if self._catch_up_with_data() else {}
        names = self.target.input_names
        changed = {n for n in names if n not in known or not np.array_equal(point[n], known[n])}
        if not changed:
            return
        if self.queue is not None and len(self.queue.records) > 1:  # the engine may be ahead
            changed = set(names)
        # Copies, since a worker process overwrites the point that it hands over.
        values = {name: np.array(point[name]) if name in changed else known[name] for name in names}
        context, position = self._evaluate(values, changed, point)
        self.engine.posterior.context = context
        gradient = position.byproducts[: position.field.size * self.engine.kernel.uses_gradient]
        if self.values:
            self.engine.state.position, self.engine.state.hyper = position, None
        elif np.isfinite(gradient).all():
            self.engine.start(position, is_tuning, rng)
        else:
            raise infeasible_start("the gradient of the log-likelihood is not finite")
        self.values, self.queue = values, None

    def _catch_up_with_data(self) -> bool:
        """Say whether the data have the values that the chain knows."""
        if self.target.has_new_data(self.data):
            self.data, checksum = self.target.data_objects(), self.target.data_checksum()
            if checksum != self.checksum:
                self.checksum, self.auditor.is_due = checksum, True
                self.engine.posterior = self.reader.posterior()
                return False
        return True

    def _evaluate(
        self, values: Point, changed: set[str], point: Point
    ) -> tuple[GraphContext, Position]:
        """Recompute only what the `changed` variables have made stale."""
        target, posterior = self.target, self.engine.posterior
        try:
            context = target.condition(values, self.context)
            if changed.isdisjoint([*target.block_names, *target.whitening_inputs]):
                needs_solve = not changed.isdisjoint(target.solver_inputs)
                position = posterior.relocate(self.engine.state.position, context, needs_solve)
            else:
                coeffs = context.compression.shrink(target.whiten(values, context))
                position = posterior.locate(coeffs, context)
        except Infeasible as error:
            self._refuse(point, Visit(target.hyper_space.of(values)), error)
        visit = Visit(context.hyper, context, position)
        if not np.isfinite(position.potential):
            cause = f"the potential (minus the log-likelihood) is {position.potential}"
            self._refuse(point, visit, cause)
        if not np.isfinite(context.log_prior):
            self._refuse(point, visit, f"the log-density of the priors is {context.log_prior}")
        return context, position

    def _refuse(self, point: Point, visit: Visit, cause: object) -> NoReturn:
        self.auditor.check(point, visit)
        failure = self.reader.functions.last_failure
        raise infeasible_start(f"{cause}, as {failure}" if failure else cause)

    def _needs_work(self, is_tuning: bool) -> bool:
        is_empty = self.queue is None or self.queue.taken == len(self.queue.records)
        return is_empty or not (is_tuning or self.is_frozen)

    def _refill(self, is_tuning: bool, rng: np.random.Generator) -> None:
        """Make more draws. When tuning ends, those made ahead under it are dropped."""
        spent = np.zeros(2, int)
        while self.n_tuned < self.n_owed:
            stats = self._advance(True, rng).stats
            spent += [np.sum(stats.get(name, 0)) for name in ("n_evals", "n_coarse_evals")]
        self.engine.posterior.n_evals += int(spent[0])
        self.engine.posterior.n_coarse_evals += int(spent[1])
        if not (is_tuning or self.is_frozen):
            self.engine.end_tuning(rng)
            tuned = self.engine.state.tuned
            if self.engine.plan.substeps_range:
                message = "%s: %s for each draw, and a step size of beta = %.3g"
                count = f"{tuned.substeps} substep" + "s" * (tuned.substeps > 1)
                _log.info(message, self.name, count, tuned.step_size.beta)
        self.queue = self._advance(is_tuning, rng)
        self.is_frozen |= not is_tuning

    def _advance(self, is_tuning: bool, rng: np.random.Generator) -> Queue:
        coeffs, stats = self.engine.advance(is_tuning, rng)
        hyper = {name: self.context.values[name] for name in self.target.hyper_names}
        before, self.n_tuned = self.n_tuned, self.n_tuned + is_tuning * len(coeffs)
        given = self.values | hyper, self.engine, before, self.n_tuned
        stats["n_evals"][0] += self.auditor.review(*given)
        stats["n_misread"] = np.full(len(coeffs), self.n_misread)
        if self.engine.stored is None:
            values = self.target.colour(self.context.compression.expand(coeffs, rng), self.context)
            values |= {name: value[None] for name, value in hyper.items()}
        else:
            values = self.target.unpacked(self.engine.stored, self.values)
        if self.reader.shortest_range is not None:
            rows = range(len(coeffs) if hyper else 1)
            points = (self.values | {name: values[name][i, ...] for name in hyper} for i in rows)
            stats["range_in_edges"] = np.resize(
                [*map(self.reader.shortest_range, points)], len(coeffs)
            )
        if self.reader.misfit is not None:
            point = {
                **self.reader.point,
                **self.values,
                **{n: x[0, ...] for n, x in values.items()},
            }
            found = self.reader.misfit(
                point, self.reader.solves(self.engine.state.position, self.context)
            )
            stats |= {name: np.array([x]) for name, x in zip(MISFIT_STATS, found, strict=True)}
        return Queue(values, stats)

    def _take(self, point: Point) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """The next draw in the queue, and its stats."""
        queue, point = self.queue, dict(point)
        assert queue is not None
        row, queue.taken = queue.taken, queue.taken + 1
        for name, rows in queue.values.items():
            point[name] = rows[row, ...].copy()
        self.values |= {name: rows[row, ...] for name, rows in queue.values.items()}
        return point, queue.records[row]

    def reference(self) -> Reference:
        """On all of the block's coefficients."""
        found, compression = self.engine.eigenpairs(), self.context.compression
        if found.mean.size == compression.n_modes:
            return found
        rows = np.eye(found.mean.size) if found.directions is None else found.directions
        rows, variances = compression.expand(rows), found.variances
        is_seen = np.einsum("ij,ij->i", rows, rows) > 0.5
        return Reference(
            compression.expand(found.mean), variances[is_seen], orthonormal(rows[is_seen])
        )
