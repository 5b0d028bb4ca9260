"""A step's keywords, checked."""

from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any, Literal

from pymc_pcn.references.eigen import Reference
from pymc_pcn.tuning.schedule import Schedule

Adaptation = Literal["auto", "moments", "fisher", "low_rank", "fixed"]
Substeps = int | Literal["auto"]
ADAPTATIONS = ("auto", "moments", "fisher", "low_rank", "fixed")


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


@dataclass(frozen=True)
class Options:
    """`adaptation` is None for the steps whose reference is the prior."""

    beta: float
    target_accept: float
    substeps: Substeps
    adapt_after_tuning: bool
    finite_differences: int | None
    adaptation: Adaptation | None = None
    schedule: Schedule | None = None
    reference: Reference | None = None
    tuning_solves: int | None = None
    is_target_default: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.beta, Real) and 0 < self.beta <= 1):
            raise ValueError(f"`beta` is {self.beta!r}. Give a number in (0, 1].")
        if not (isinstance(self.target_accept, Real) and 0 < self.target_accept < 1):
            raise ValueError(f"`target_accept` is {self.target_accept!r}. Give a rate in (0, 1).")
        if self.substeps != "auto" and not _is_count(self.substeps):
            raise ValueError(f"`substeps` is {self.substeps!r}. Give 'auto' or an integer >= 1.")
        if self.adapt_after_tuning not in (True, False):
            raise ValueError(f"`adapt_after_tuning` is {self.adapt_after_tuning!r}. Give a bool.")
        if self.finite_differences is not None and not _is_count(self.finite_differences):
            raise ValueError(
                f"`finite_differences` is {self.finite_differences!r}. Give the number of leading "
                "modes to differentiate along, an integer >= 1."
            )
        if self.tuning_solves is not None and not _is_count(self.tuning_solves):
            raise ValueError(
                f"`tuning_solves` is {self.tuning_solves!r}. Give the most solves that a chain may "
                "spend on tuning, an integer >= 1."
            )
        if self.schedule is not None and not isinstance(self.schedule, Schedule):
            raise TypeError(f"`schedule` is {self.schedule!r}. Give Schedule(start, add, every).")
        if self.schedule is not None and self.adaptation in ("low_rank", "fixed"):
            raise ValueError(
                f"`schedule` does not apply to adaptation={self.adaptation!r}. Leave it out, or "
                "use adaptation='moments' or 'fisher'."
            )
        if self.adaptation == "fixed" and self.reference is None:
            raise ValueError("adaptation='fixed' needs a `reference` to keep. Pass one.")
        if self.finite_differences is not None and self.adaptation == "low_rank":
            raise ValueError(
                "`finite_differences` does not apply to adaptation='low_rank'. For a low-rank "
                "reference with no gradient, use PCN_MV."
            )

    @property
    def is_defensive(self) -> bool:
        """The paper's chains, and a reference that the user vouches for, take plain steps only."""
        return self.adaptation not in (None, "fixed") and self.schedule is None

    @property
    def fits_quadratic(self) -> bool:
        """Whether tuning should approximate Φ, where it can, rather than take moments."""
        is_diagonal = self.schedule is not None or self.finite_differences is not None
        return self.adaptation in ("auto", "low_rank") and not is_diagonal

    def as_json(self) -> dict[str, Any]:
        schedule = None if self.schedule is None else asdict(self.schedule)
        reference = None
        if self.reference is not None:
            moments = (self.reference.mean, self.reference.marginal_variances)
            reference = [f"{values @ values:.8g} {values.sum():.8g}" for values in moments]
        return {
            "beta": float(self.beta),
            "target_accept": float(self.target_accept),
            "substeps": self.substeps if self.substeps == "auto" else int(self.substeps),
            "adapt_after_tuning": bool(self.adapt_after_tuning),
            "finite_differences": self.finite_differences and int(self.finite_differences),
            "adaptation": self.adaptation,
            "schedule": schedule,
            "reference": reference,
            "tuning_solves": self.tuning_solves and int(self.tuning_solves),
        }
