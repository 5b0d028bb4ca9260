"""Every move alone, from exact draws of a posterior, under parameters that suit it badly."""

from copy import deepcopy
from dataclasses import FrozenInstanceError, replace
from functools import cache, partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest

from pymc_pcn.maps.field_map import FieldMap
from pymc_pcn.moves import delayed, field, hyper, sweep, tail_jump, taped_sweep
from pymc_pcn.moves.interface import Parameters, State
from pymc_pcn.moves.kernels import crank_nicolson, delayed_acceptance, elliptical_slice, hamiltonian
from pymc_pcn.moves.proposals.cauchy import jump
from pymc_pcn.moves.proposals.hyper_path import JointPath
from pymc_pcn.moves.proposals.hyper_proposal import HyperProposal, Warp
from pymc_pcn.moves.proposals.screen import Screen
from pymc_pcn.moves.proposals.stride import Stride
from pymc_pcn.problem.likelihood import Likelihood
from pymc_pcn.problem.posterior import Context, Posterior
from pymc_pcn.problem.taped import TapedModel
from pymc_pcn.references import taped_border, taped_measures
from pymc_pcn.references.choice import kinds
from pymc_pcn.references.coupling import Coupling
from pymc_pcn.references.eigen import prior_reference
from pymc_pcn.references.lean import Lean
from pymc_pcn.references.quadratic import Probe, Quadratic
from pymc_pcn.references.scales import Scales
from pymc_pcn.tapes import encoding
from pymc_pcn.tapes.algebra import Dense, times
from pymc_pcn.tapes.vector import Level, binary, constant, leaf, total, unary, zeros
from tests.one_step import assert_invariant, exact_draws
from tests.plain import BASIS, OFFSET, dense_map, suited

Y, SD = np.array([1.6, 0.9, -0.5]), 0.5  # the prior of θ, a log amplitude and a log precision
MAP = dense_map(BASIS, OFFSET)


def solve(field):
    return field + 0.3 * field * field


def potential(outputs, precision):
    """Never negative, so that the posterior can be drawn by rejection."""
    return precision * np.sum((outputs - Y) ** 2, axis=-1) / 2


def log_likelihood(rows):
    """A row is the coefficients and then θ."""
    fields = OFFSET + np.exp(rows[:, 2:3]) * rows[:, :2] @ BASIS.T
    return -potential(solve(fields), np.exp(rows[:, 3]))


def log_density(rows):
    return log_likelihood(rows) - np.sum((rows / [1, 1, SD, SD]) ** 2, axis=1) / 2


def condition(theta, previous=None, first=MAP):
    """As in a model, θ only rescales the modes."""
    terms = [term._replace(scale=np.exp(theta[0])) for term in first.terms]
    field_map = FieldMap(terms, 2, OFFSET, first.shared)
    return Context(field_map, np.exp(theta[1:]), theta, -theta @ theta / SD**2 / 2)


def on_tape(n_copies=1, has_border=False):
    """With many copies, the first coefficient reaches the field through a wide sum."""
    theta, coeffs = leaf(2, Level.HYPER), leaf(2, Level.FIELD)
    first = total(coeffs[np.zeros(n_copies, int)]) / n_copies
    second = times(Dense(constant(BASIS[:, 1]), (3, 1)), coeffs[1:])
    field = unary("exp", theta[:1]) * (first * BASIS[:, 0] + second) + OFFSET
    spans = [slice(0, 1), slice(1, 2)] if has_border else [slice(0, 2)]

    def taped_potential(u):
        errors = solve(u) - Y
        return unary("exp", theta[1:]) * total(errors * errors) * 0.5

    given = coeffs, spans, field, total(theta * theta) / (-2 * SD**2), taped_potential
    return TapedModel(theta, leaf(0, Level.OUTSIDE), *given, zeros(0))


def posterior(has_solver, with_gradient=False, first=MAP):
    """Its own context is far from any chain's, so a move that read it would be wrong."""

    def gradient(u, p, outputs):
        return [potential(solve(u), p[0]), p[0] * (solve(u) - Y) * (1 + 0.6 * u)]

    if has_solver:
        likelihood = Likelihood(
            lambda u, p, outputs: [potential(outputs, p[0])],
            partials=lambda u, p, outputs: [potential(outputs, p[0]), 0 * u, p[0] * (outputs - Y)],
            solve=lambda u, p: solve(u),
            solve_coarse=lambda u, p: np.where(u[0] < 1.2, 1.3 * u, np.nan),
            n_outputs=3,
            is_expensive=True,
        )
    else:
        likelihood = Likelihood(gradient, gradient)
    at = partial(condition, first=first)
    given = likelihood, at(np.array([2.0, 2.0])), at, True
    heavy = np.arange(2), np.array([0.5, 2.0])
    return Posterior(*given, with_gradient=with_gradient, heavy_tails=heavy)


def affine(slope, shift):
    def forward(field):
        return slope * field + shift, lambda gradient: slope * gradient

    return SimpleNamespace(forward=forward, separation=lambda *fields: 1.0)


def coupled(quadratic, smooth):
    """It follows θ entry by entry, and at some θ its curvature is bounded or has no factor."""
    coupling = Coupling.of(np.array([[1, 2], [0, 0]]), 3)
    probe = Probe(np.full(3, 0.5), coupling=coupling, least=np.array([-1.0, -1.0, 0.9]))
    probe = smooth.measure(quadratic.centre, probe, condition(np.zeros(2)))
    entries = np.array([1.7, -0.4, 1.7, 0.5, -0.6])
    return replace(quadratic, probe=probe).with_entries(coupling, entries)


def leaning(quadratic):
    """Over the posterior, θ reaches both sides of the knee and both ends of each parabola."""
    terms = np.random.default_rng(4).normal(0, 0.15, (4, 2, 3))
    terms[2:, :, 0] /= 10  # straight enough to go on
    terms[:, 1] *= quadratic.probe.entries is not None
    scales, axes = Scales(np.array([1]), np.array([0.1])), np.array([[1.5, 1.0], [-1.0, 2.0]])
    return replace(
        quadratic, lean=Lean(scales, np.arange(2), np.zeros(2), axes, terms.reshape(4, 6))
    )


def taped(base, n_copies=1, has_border=False, **changes):
    with patch.multiple(taped_border, NARROW=0 if has_border else 16, LEAST_ENTRIES=0):
        routines = on_tape(n_copies, has_border).routines(base.quadratic)
    assert bool(routines.measure.fit_check) == has_border
    assert routines.z.size == 2 + (n_copies > 1)
    return replace(base, routines=routines, **changes)


def taped_settings(plain, warped):
    """Each reference with each move of θ, and the other kernels and the jumps with one of them."""
    dense, walk = plain["dense_cholesky-walk"], plain["dense_cholesky-walk"].hyper
    low_rank = replace(dense.quadratic, root=np.array([[1.3, 0.2, -0.5], [0.1, 0.9, 1.0]]))
    bases = {
        "cholesky": (dense, 1),
        "constrained": (dense, 20),
        "coupled": (plain["dense_cholesky-coupled-walk"], 1),
        "border": (plain["dense_cholesky-coupled-walk"], 20, True),
        "low-rank": (replace(dense, quadratic=low_rank), 1),
        "leaning": (plain["dense_cholesky-leaning-walk"], 1),
        "low-rank-leaning": (replace(dense, quadratic=leaning(low_rank)), 1),
    }
    moves = {"walk": {}, "warped": {"hyper": warped}, "path": {"joint": JointPath(1.0, 0.7, 1.2)}}
    found = {
        f"taped-{name}-{label}": taped(*base, **changes)
        for name, base in bases.items()
        for label, changes in moves.items()
    }
    found["taped-jumps"] = taped(dense, 20, loose=np.arange(2), hyper=walk)
    for kernel in (crank_nicolson, elliptical_slice):
        own = replace(dense, kernel=kernel.KERNEL, posterior=posterior(False), length=2)
        found[f"taped-{kernel.__name__.rpartition('.')[2]}"] = taped(own, joint=JointPath(0.5))
    return found


def every_setting():
    centre, found = np.array([1.0, 0.6, -0.4]), {}
    walk = HyperProposal(np.full(2, 0.2), 0.4 * np.eye(2), 0.3)
    warp = Warp(np.array([0.3, -0.2]), np.array([0.1, -0.2]), np.array([[0.5, 0], [0.2, 0.4]]))
    proposals = {
        "walk": {"hyper": walk},
        "independent": {"hyper": replace(walk, independent_share=1.0)},
        "warped": {"hyper": replace(walk, independent_share=1.0, warp=warp)},
    }
    for name, kind in kinds().items():
        smooth = posterior(False, True, suited(kind, MAP))
        probe = smooth.measure(centre, Probe(np.full(3, 0.3)), condition(np.zeros(2)))
        quadratic = Quadratic(centre, np.zeros(3), np.full(3, 1.3), 0.0, name, probe)
        base = Parameters(
            smooth, hamiltonian.KERNEL, Stride(0.6, 1.2), None, quadratic, "all", True
        )
        found[name] = base
        for label, changes in proposals.items():
            if name == "dense_cholesky" or label == "walk":
                found[f"{name}-{label}"] = replace(base, **changes)
        if kind.keeps_diagonal:
            found[f"{name}-coupled"] = own = replace(base, quadratic=coupled(quadratic, smooth))
            found[f"{name}-coupled-walk"] = replace(own, hyper=walk)
            quadratic = own.quadratic
        found[f"{name}-leaning-walk"] = replace(base, quadratic=leaning(quadratic), hyper=walk)
    found |= taped_settings(found, proposals["warped"]["hyper"])
    found["jumps"] = replace(base, loose=np.arange(2))

    quadratic = replace(base.quadratic, probe=None, factorisation="eigen")
    base = Parameters(posterior(True), crank_nicolson.KERNEL, Stride(0.7), None, quadratic)
    found["solver-walk"] = replace(base, hyper=walk)
    found["dropped-walk"] = replace(base, hyper=walk, fixed=prior_reference(2), carries=False)
    screen = Screen(affine(1.0, -0.7), None, None, 0.8, 0.5, 0.2, 0.9, 1.5, 0.4, 0.4)
    coarse = replace(screen, error=affine(0.2, -0.6), trust=np.full(3, 0.6))
    found["emulator"], found["coarse"] = (replace(base, screen=own) for own in (screen, coarse))
    return found


def is_costly(name):
    """The quick suite has each plain reference in Python, and the coupled ones on tapes."""
    return "leaning" in name or ("taped" in name) != ("coupled" in name)


SETTINGS = every_setting()
CASES = [
    pytest.param(
        module,
        parameters,
        id=f"{module.__name__.rpartition('.')[2]}-{name}",
        marks=[pytest.mark.costly] * is_costly(name),
    )
    for module in sweep.every_move()
    for name, parameters in SETTINGS.items()
    if module.applies(parameters) and (module is not field or parameters.hyper is None)
]


@cache
def starts():
    def draw_prior(rng, count):
        return rng.normal(0, [1, 1, SD, SD], (count, 4))

    return exact_draws(draw_prior, log_likelihood, 1000, np.random.default_rng(1))


def state_at(row, parameters):
    context = parameters.posterior.condition(row[2:].copy(), None)
    return State(context, parameters.posterior.locate(row[:2].copy(), context))


@np.errstate(all="ignore")
def assert_keeps_the_posterior(module, parameters):
    rng, ends = np.random.default_rng(2), []
    for row in starts():
        state = state_at(row, parameters)
        for _ in range(4):
            state, _ = module.move(state, parameters, rng)
        ends.append(np.r_[state.position.coeffs, state.context.hyper])
        assert abs(state.position.potential + log_likelihood(ends[-1][None])[0]) < 1e-9
    assert_invariant(starts(), np.array(ends), log_density)


@pytest.fixture(autouse=True)
def guided_steps_in_half_of_the_space(monkeypatch):
    monkeypatch.setattr(delayed, "STALLING", 1.0)


@pytest.mark.parametrize("module", sweep.every_move(), ids=lambda module: module.__name__)
def test_it_is_tested(module):
    assert module.STAGE in (*sweep.OPENING, *sweep.SUBSTEP)
    assert any(module is case.values[0] for case in CASES), "add parameters under which it applies"


@pytest.mark.parametrize(("module", "parameters"), CASES)
def test_it_keeps_the_posterior(module, parameters):
    assert_keeps_the_posterior(module, parameters)


@pytest.mark.parametrize(("module", "parameters"), CASES)
def test_it_is_a_function_of_its_arguments(module, parameters):
    """So neither a cache nor anything else remembers the chain's past."""
    state = state_at(starts()[0], parameters)
    before, ends = deepcopy(vars(state.position)), []
    for _ in range(2):
        rng = np.random.default_rng(3)
        moved = [module.move(state, parameters, rng)[0] for _ in range(20)]
        ends.append([(vars(own.position), own.context.hyper) for own in moved])
    np.testing.assert_equal(*ends)
    np.testing.assert_equal(vars(state.position), before)
    for part in (
        parameters,
        parameters.stride,
        parameters.hyper,
        parameters.joint,
        parameters.screen,
    ):
        with pytest.raises((FrozenInstanceError, AttributeError)):
            part.anything = 0


@pytest.mark.costly
@pytest.mark.parametrize("name", ["taped-low-rank-walk", "taped-low-rank-path"])
def test_so_does_a_symmetric_product_that_is_mirrored(name, monkeypatch):
    monkeypatch.setattr(encoding, "LEAST_SYMMETRIC", 1)
    with patch.object(encoding, "_blas", wraps=encoding._blas) as blas:
        assert_keeps_the_posterior(taped_sweep, taped(SETTINGS[name]))
    assert "dsyrk" in {call.args[1] for call in blas.call_args_list}


def forgetting(function, part):
    """The same function, with 0 for this part of its result."""
    return lambda *given: tuple(0.0 if i == part else x for i, x in enumerate(function(*given)))


@pytest.mark.costly
@pytest.mark.parametrize(
    ("module", "setting", "owner", "name", "wrong"),
    [
        (hyper, "sparse_cholesky-walk", hyper, "transport", forgetting(hyper.transport, 1)),
        (hyper, "dense_cholesky-warped", HyperProposal, "draw", forgetting(HyperProposal.draw, 1)),
        (hyper, "dropped-walk", hyper, "_probability", lambda x: np.exp(min(x / 2, 0))),
        (tail_jump, "jumps", tail_jump, "jump", lambda *given: 0 * jump(*given)),
        (delayed, "emulator", delayed_acceptance, "log_ratio", lambda *_: 0.0),
        (delayed, "coarse", delayed_acceptance, "log_ratio", lambda *_: 0.0),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_move_fails(module, setting, owner, name, wrong, monkeypatch):
    monkeypatch.setattr(owner, name, wrong)
    with pytest.raises(AssertionError, match="errors off"):
        assert_keeps_the_posterior(module, SETTINGS[setting])


@pytest.mark.costly
@pytest.mark.parametrize("joint", [None, JointPath(1.0, 0.7, 1.2)], ids=["walk", "path"])
def test_a_sweep_without_the_references_determinant_fails(joint, monkeypatch):
    monkeypatch.setattr(taped_measures, "spoilt_by", lambda x, value: zeros(1))
    with pytest.raises(AssertionError, match="errors off"):
        assert_keeps_the_posterior(taped_sweep, taped(SETTINGS["dense_cholesky-walk"], joint=joint))


@pytest.mark.parametrize(
    "name", ["taped-coupled-path", "taped-leaning-path", "taped-constrained-warped", "taped-jumps"]
)
def test_python_runs_the_compiled_sweep_with_the_same_draws(name, monkeypatch):
    parameters, found = replace(SETTINGS[name], n_draws=20, substeps=2), []
    for is_compiled in (True, False):
        monkeypatch.setattr(parameters.posterior, "is_compiled", is_compiled)
        state = state_at(starts()[0], parameters)
        report = taped_sweep.move(state, parameters, np.random.default_rng(0))[1]
        found.append(np.c_[report.draws.coeffs, report.draws.n_evals])
    assert np.unique(found[0][:, 0]).size > 15
    np.testing.assert_allclose(*found, rtol=1e-9)


def test_a_tape_refuses_hyperparameters_whose_offset_is_infinite():
    """The likelihood may be finite there, but the chain could not be given a context."""
    model = on_tape()
    pole = unary("exp", model.hyper[:1] * 1000)
    model.field_values = model.field_values + binary("max", pole - 1e300, 0)
    parameters = SETTINGS["dense_cholesky-walk"]
    parameters = replace(parameters, routines=model.routines(parameters.quadratic))
    program = parameters.program(condition(np.zeros(2)))
    found = [program.run(Level.HYPER, np.array([x, 0.0]), np.empty(0)) for x in (0.0, 1.0)]
    assert np.isfinite(found).tolist() == [True, False]


@pytest.mark.costly
@pytest.mark.parametrize("module", [field, hyper], ids=lambda module: module.__name__)
def test_a_reference_that_depends_on_the_state_fails(module):
    def move(state, parameters, rng):
        quadratic = replace(parameters.quadratic, centre=state.position.field)
        return module.move(state, replace(parameters, quadratic=quadratic), rng)

    with pytest.raises(AssertionError, match="errors off"):
        parameters = SETTINGS["dense_cholesky-coupled-walk"]
        assert_keeps_the_posterior(SimpleNamespace(move=move), parameters)


@pytest.mark.costly
def test_the_choice_of_a_guided_step_may_depend_on_the_state(monkeypatch):
    """A wrong ratio shows only if the share varies much, and one kind of move goes farther."""
    middle, base = np.median(starts()[:, 0]), SETTINGS["emulator"]
    screen = replace(base.screen, emulator=affine(1.4, 0.0), kick=0.02)
    monkeypatch.setattr(
        delayed.Subchain, "_guided_share", lambda self, at: 0.9 if at.coeffs[0] > middle else 0.1
    )
    assert_keeps_the_posterior(delayed, replace(base, screen=screen))
    monkeypatch.setattr(delayed, "choice_ratio", lambda *shares: 0.0)
    with pytest.raises(AssertionError, match="errors off"):
        assert_keeps_the_posterior(delayed, replace(base, screen=screen))
