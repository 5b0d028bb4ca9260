"""What a chain samples, ``exp(-Φ(field_map(ξ))) N(ξ; 0, I) p(θ)``, with evaluations counted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.problem.likelihood import Likelihood, OutOfSolves
from pymc_pcn.problem.prior_modes import PriorModes
from pymc_pcn.problem.taped import Routines, TapedModel
from pymc_pcn.references.coordinates import Position
from pymc_pcn.references.coupling import Coupling
from pymc_pcn.references.geometry import PotentialFn
from pymc_pcn.references.measure import ReferenceMeasure
from pymc_pcn.references.memo import Memo
from pymc_pcn.references.quadratic import Probe, Quadratic
from pymc_pcn.references.scales import Scales

Solved = tuple[np.ndarray, np.ndarray, float]


@dataclass(eq=False)
class Context:
    """What follows from the hyperparameters θ, and stays fixed while the coefficients move."""

    field_map: FieldMap
    params: np.ndarray = field(default_factory=lambda: np.empty(0))  # the other inputs of Φ
    hyper: np.ndarray = field(default_factory=lambda: np.empty(0))
    log_prior: float = 0.0  # the terms that read θ but not the coefficients


@dataclass(eq=False)
class Posterior:
    likelihood: Likelihood
    context: Context  # as given, it must be the same for every chain; then it follows the chain
    # The context at new θ, given the present one to reuse. It may raise `Infeasible`.
    condition: Callable[[np.ndarray, Context], Context] = lambda hyper, context: context
    basis_moves: bool = False  # whether θ, or anything else, changes the field map
    hyper_needs_solve: bool = True  # whether θ changes the field or another input of a solver
    unaligned: Sequence[slice] = ()  # coefficients that are not the prior's modes already
    with_gradient: bool = False  # whether the byproducts of Φ start with ∇Φ
    n_differences: int = 0  # if any, that gradient is made of so many forward differences
    params_move: bool = False  # whether θ, or anything else, changes the other inputs of Φ
    params_hyper: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # their places in θ
    # The places in θ of the scales of other parts of θ.
    necks: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    scales: Scales = field(default_factory=Scales)
    is_conditional: bool = False  # whether something else changes it between draws
    n_stored: int = 0  # the coefficients of a stored draw, if the chain moves only some
    # The coefficients whose prior has tails that no Gaussian covers, and the scale of each.
    heavy_tails: tuple[np.ndarray, np.ndarray] = (np.empty(0, int), np.empty(0))
    taped: TapedModel | None = None  # the same posterior, if θ is to move in compiled sweeps
    is_compiled: bool = True  # false if the user wants the loops to run in Python

    def __post_init__(self) -> None:
        self._first_field_map, self._first_params = self.context.field_map, self.context.params
        self.is_expensive = self.likelihood.is_expensive
        self.difference_step = self.likelihood.difference_step
        self.n_evals, self.n_coarse_evals, self.evals_per_call = 0, 0, 1
        self.references = Memo()
        self.solves_left = np.inf  # past which `OutOfSolves` is raised
        # While this is a list, each solve that a kernel makes adds its field, outputs and Φ.
        self.solves: list[Solved] | None = None
        self.coarse_solves: list[Solved] | None = None

    @property
    def field_map(self) -> FieldMap:
        return self.context.field_map

    def reference(self, quadratic: Quadratic, context: Context) -> ReferenceMeasure:
        return self.references.reference(quadratic, context, self.follow, self.context)

    def routines(self, quadratic: Quadratic | None) -> Routines | None:
        """None unless both the model and this quadratic's reference suit a tape."""
        return self.taped.routines(quadratic) if self.taped and quadratic else None

    def follow(
        self, quadratic: Quadratic, context: Context, moves: np.ndarray | None = None
    ) -> Quadratic:
        """`moves` take the place of its lean."""
        if moves is None and quadratic.lean is not None:
            moves = quadratic.lean(context.hyper)
        return quadratic.following(partial(self.measure, context=context), moves)

    @cached_property
    def modes(self) -> PriorModes:
        return PriorModes.of(self._first_field_map, self.unaligned)

    @cached_property
    def coupling(self) -> Coupling | None:
        """Of Φ's Hessian, if it is sparse."""
        pairs = self.likelihood.pairs(self._first_field_map.offset, self._first_params)
        return None if pairs is None else Coupling.of(pairs, self._first_field_map.size)

    @cached_property
    def units(self) -> np.ndarray | None:
        """Of a solver's inputs, in which to take differences: their prior deviations."""
        if not self.is_expensive:
            return None
        field_map = self._first_field_map
        units = np.maximum(field_map.deviations(), 1e-4 * np.abs(field_map.offset))
        return np.where(units > 0, units, 1.0)

    @cached_property
    def potential_fn(self) -> PotentialFn:
        """What a kernel calls."""
        plain = self.likelihood.compiled or self._solve_and_score
        if not self.n_differences:
            return plain
        directions, sds = self.modes.leading_fields(self._first_field_map, self.n_differences)
        self.evals_per_call = 1 + len(directions)
        step = max(1e-4, self.difference_step * 10) * sds[0] * np.abs(directions[0]).max()

        def with_differences(field: np.ndarray, params: np.ndarray, out: np.ndarray) -> float:
            value, spare = plain(field, params, out[field.size :]), out[field.size :].copy()
            moved = np.array([plain(field + step * row, params, spare) for row in directions])
            with np.errstate(invalid="ignore"):
                out[: field.size] = (moved - value) / step @ directions
            return value

        return with_differences

    def _spend(self, count: int) -> None:
        if count > self.solves_left:
            raise OutOfSolves
        self.solves_left -= count

    def _solve_and_score(self, field: np.ndarray, params: np.ndarray, out: np.ndarray) -> float:
        self._spend(1)
        outputs = out[out.size - self.likelihood.n_outputs :] = self.likelihood.solve(field, params)
        value = self._score(field, params, out)
        if self.solves is not None and outputs.size and np.isfinite(value):
            self.solves.append((field.copy(), outputs, value))
        return value

    def _score(self, field: np.ndarray, params: np.ndarray, out: np.ndarray) -> float:
        """Φ, and ∇Φ if `out` has room for it, from the solver outputs that end `out`."""
        likelihood, n_gradient = self.likelihood, out.size - self.likelihood.n_outputs
        if likelihood.compiled is not None:
            return likelihood.compiled(field, params, out)
        if not (n_gradient and likelihood.gradient):
            return float(likelihood.value(field, params, out[n_gradient:])[0])
        value, out[:n_gradient] = likelihood.gradient(field, params, out[n_gradient:])
        return float(value)

    def locate(self, coeffs: np.ndarray, context: Context) -> Position:
        """Evaluate the potential at these coefficients."""
        field = context.field_map(coeffs)
        byproducts = np.zeros(field.size * self.with_gradient + self.likelihood.n_outputs)
        is_finite = np.isfinite(field).all()
        potential = self.potential_fn(field, context.params, byproducts) if is_finite else np.nan
        self.n_evals += self.evals_per_call
        return Position(coeffs, field, float(potential), byproducts)

    def relocate(self, position: Position, context: Context, needs_solve: bool) -> Position:
        """The same coefficients in another context."""
        if needs_solve or self.n_differences:
            return self.locate(position.coeffs, context)
        self._spend(not self.likelihood.n_outputs)
        byproducts = position.byproducts.copy()
        potential = self._score(position.field, context.params, byproducts)
        self.n_evals += not self.likelihood.n_outputs
        return Position(position.coeffs, position.field, float(potential), byproducts)

    def solve(self, field: np.ndarray, params: np.ndarray | None = None) -> np.ndarray:
        """The outputs of the solvers, if any."""
        self._spend(1)
        self.n_evals += 1
        return self.likelihood.solve(field, self.context.params if params is None else params)

    def solve_all(self, fields: np.ndarray, params: np.ndarray) -> np.ndarray:
        self._spend(len(fields))
        self.n_evals += len(fields)
        if self.likelihood.solve_all is None:
            return np.array([self.likelihood.solve(field, params) for field in fields])
        return self.likelihood.solve_all(fields, params)

    def solve_coarse(self, field: np.ndarray, params: np.ndarray) -> np.ndarray:
        assert self.likelihood.solve_coarse is not None
        self.n_coarse_evals += 1
        return self.likelihood.solve_coarse(field, params)

    def potential(self, field: np.ndarray) -> float:
        room = np.empty(field.size * (self.with_gradient and not self.n_differences))
        return self._score(field, self.context.params, np.r_[room, self.solve(field)])

    def gradient(
        self, field: np.ndarray, context: Context | None = None
    ) -> tuple[float, np.ndarray]:
        """Φ and ∇Φ, whether or not the kernel uses the gradient."""
        likelihood, params = self.likelihood, (context or self.context).params
        self._spend(context is None)
        outputs = likelihood.solve(field, params)
        self.n_evals += context is None  # a context's own are part of its reference, a mere cache
        assert likelihood.gradient is not None
        if likelihood.compiled is not None and self.with_gradient and not self.n_differences:
            gradient = np.empty(field.size)
            return likelihood.compiled(field, params, gradient), gradient
        value, gradient = likelihood.gradient(field, params, outputs)
        return float(value), gradient

    def measure(self, centre: np.ndarray, probe: Probe, context: Context) -> Probe:
        """The same probe in this context. It takes no solve."""
        if probe.coupling is not None:
            return probe.by_entries(lambda u: self.gradient(u, context)[1], centre)
        fields, outputs = [centre + probe.shift, centre - probe.shift], probe.outputs
        if outputs is None:
            above, below = (self.gradient(field, context)[1] for field in fields)
            return Probe(probe.shift, (above + below) / 2, float((above - below) @ probe.shift))
        # A second difference of Φ, as if the solvers were affine between the two fields.
        above, below, middle = (
            self.likelihood.value(field, context.params, solved)[0]
            for field, solved in zip([*fields, centre], [*outputs, outputs.mean(0)], strict=True)
        )
        return replace(probe, rise=float(2 * (above + below - 2 * middle)))
