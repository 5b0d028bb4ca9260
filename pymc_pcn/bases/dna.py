"""Dirichlet–Neumann averaging on a regular grid."""

from pymc_pcn.bases.grid import GridBasis


class DNABasis(GridBasis):
    """A stationary field on a grid by Dirichlet–Neumann averaging (DNA), in O(N log N).

    On an axis of length α with ``q + 2`` nodes, the modes are ``1`` and ``√2 cos(πmx/α)``
    (Neumann) and ``√2 sin(πmx/α)`` (Dirichlet) for ``m = 1…q``. Their products over ``d`` axes
    have variance ``S(m / 2α) / (2α)^d``, where ``S`` is the spectral density in cycles. For a
    kernel without a known density, the DFT of its covariance on the grid stands in for it.

    The covariance is approximate: it is 2α-periodic, which padding cures, and lacks the
    frequencies above ``q``, which a finer grid cures. `covariance_error` measures both.

    Parameters
    ----------
    cov
        A stationary ``pm.gp.cov`` function. Its parameters may be random variables or ``pm.Data``.
    shape
        Number of nodes on each of 1 to 3 axes, boundary included. The field has this shape.
    bounds
        One ``(low, high)`` an axis; by default the unit box.
    padding
        Length added to the box, as a fraction of it: one, or one an axis. ``"auto"`` adds what
        `tolerance` needs.
    tolerance
        Error in the covariance, as a fraction of the variance, above which there is a warning.
        By default 0.02.
    """

    _nyquist = False
    _prefers_density = True
    _remedy = (
        "If the range is long for the box, raise `padding`. If it is short for the grid or the "
        "kernel is rough, refine the grid or use CirculantBasis. Raise `tolerance` to accept it."
    )

    def _default_tolerance(self) -> float:
        return 0.02
