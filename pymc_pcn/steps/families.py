"""The keywords of the two families of steps: those that keep the prior, and those that adapt."""

import inspect
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, ClassVar

import pymc as pm

from pymc_pcn.engine.options import ADAPTATIONS, Adaptation, Substeps
from pymc_pcn.references.eigen import Reference
from pymc_pcn.steps.protocol import FunctionSpaceStep
from pymc_pcn.symbolic.evaluator import Point
from pymc_pcn.tuning.schedule import Schedule

STEP_SIZE_KEYWORDS = ("beta", "target_accept")


class _Family(FunctionSpaceStep):
    """Withholds the keywords of the step size from a step whose kernel has none."""

    _withheld: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._withheld = ()
        if hasattr(cls, "kernel") and not cls.kernel.uses_beta:
            cls._withheld = STEP_SIZE_KEYWORDS
            cls.default_beta, cls.default_target_accept = 1.0, 0.5  # the second is not used
        _, *parameters = inspect.signature(cls.__init__).parameters.values()
        cls.__signature__ = inspect.Signature(
            [p for p in parameters if p.name not in cls._withheld]
        )

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        for keyword in cls._withheld:
            if keyword in kwargs:
                raise TypeError(
                    f"`{keyword}` does not apply to {cls.__name__}, which has no step size to "
                    "tune. Leave it out."
                )
        return super().__new__(cls, *args, **kwargs)


class PriorStep(_Family):
    """A step whose reference is the prior.

    Parameters
    ----------
    vars : list, optional
        Fields, their coefficients, or other Gaussian variables, updated as one block. By default,
        every Gaussian variable but the small ones that scale another, such as a log-lengthscale.
    beta : float, optional
        The starting step size, in (0, 1].
    target_accept : float, optional
        The acceptance rate to which ``beta`` is tuned.
    substeps : "auto" or int
        Transitions for each stored draw. "auto" decides in tuning, from how the chain mixes.
    adapt_after_tuning : bool
        Go on adapting, ever more slowly, as the paper does. By default all freezes after tuning.
    finite_differences : int, optional
        For a step that uses a gradient: replace it by forward differences along this many leading
        modes. The chain stays exact, and each evaluation costs that many more solves.
    tuning_solves : int, optional
        The most calls of a black box that a chain may spend on tuning. Once they are spent, it
        stands still for the rest of ``tune``.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps. A ``mode`` other than Numba runs the transitions in Python.
    """

    def __init__(
        self,
        vars: Any = None,
        *,
        beta: float | None = None,
        target_accept: float | None = None,
        substeps: Substeps = "auto",
        adapt_after_tuning: bool = False,
        finite_differences: int | None = None,
        tuning_solves: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        given = substeps, adapt_after_tuning, finite_differences
        options = self._options_of(beta, target_accept, *given, tuning_solves=tuning_solves)
        super().__init__(vars, [], options, model, rng, initial_point, compile_kwargs, blocked)


class AdaptiveStep(_Family):
    """A step that learns a Gaussian reference in tuning. It takes the keywords of `PriorStep`, and:

    Parameters
    ----------
    hyper : list, optional
        Continuous variables, such as a lengthscale, an amplitude or a noise level, that this step
        also updates. If ``vars`` is omitted too, it takes them by itself: up to 100 scalars that
        can move along their gradient, or else up to 12.
    adaptation : "auto", "low_rank", "moments", "fisher" or "fixed"
        How the reference is learnt. "low_rank" follows correlations between modes. "moments" and
        "fisher" are the paper's diagonal estimates, and "moments" needs no gradient. "fixed" keeps
        ``reference``. "auto" is "low_rank", with a fallback to a diagonal reference if that mixes
        better; given ``schedule`` or ``finite_differences``, it is "moments".
    schedule : Schedule, optional
        Use the paper's running estimates, on an active set that grows by this schedule.
    reference : Reference, optional
        The reference to start from, or with ``adaptation="fixed"`` to keep.
    """

    def __init__(
        self,
        vars: Any = None,
        *,
        hyper: Any = None,
        beta: float | None = None,
        target_accept: float | None = None,
        adaptation: Adaptation = "auto",
        schedule: Schedule | None = None,
        reference: Reference | None = None,
        substeps: Substeps = "auto",
        adapt_after_tuning: bool = False,
        finite_differences: int | None = None,
        tuning_solves: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        if adaptation not in ADAPTATIONS:
            raise ValueError(f"`adaptation` is {adaptation!r}. Choose one of {ADAPTATIONS}.")
        given = substeps, adapt_after_tuning, finite_differences, adaptation, schedule
        options = self._options_of(
            beta, target_accept, *given, deepcopy(reference), tuning_solves=tuning_solves
        )
        super().__init__(vars, hyper, options, model, rng, initial_point, compile_kwargs, blocked)

    @property
    def reference(self) -> Reference:
        """The reference of the last chain that ran in this process, to give to a new step."""
        chain = self._live_chain()
        if chain.values:
            return deepcopy(chain.reference())
        if self._options.adaptation == "fixed" and self._options.reference is not None:
            return deepcopy(self._options.reference)
        raise NotTunedError(
            "This step has learnt no reference: it has not run yet, or it ran in worker "
            "processes, which tune copies of it. Sample with cores=1, and then read it."
        )


class NotTunedError(AttributeError, RuntimeError):
    """An AttributeError too, so that `hasattr` and object inspectors pass over it."""
