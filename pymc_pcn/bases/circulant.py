"""Circulant embedding on a regular grid."""

from pymc_pcn.bases.grid import GridBasis


class CirculantBasis(GridBasis):
    """A stationary field on a grid with the exact covariance, in O(N log N).

    The covariance matrix is a corner of a circulant one, on a periodic grid at least twice as
    long on each axis. Real Fourier modes diagonalise that, one for each of its nodes. A long
    range gives it negative eigenvalues, so it is enlarged until they are negligible. Those that
    remain are set to zero, and `covariance_error` is the effect.

    Parameters
    ----------
    cov
        A stationary ``pm.gp.cov`` function. Its parameters may be random variables or ``pm.Data``.
    shape
        Number of nodes on each of 1 to 3 axes, boundary included. The field has this shape.
    bounds
        One ``(low, high)`` an axis; by default the unit box.
    padding
        Length added to the box before doubling it, as a fraction of it: one, or one an axis.
        ``"auto"`` adds what `tolerance` needs.
    tolerance
        Error in the covariance, as a fraction of the variance, above which there is a warning.
        By default 1e-6, or 1e-3 when the parameters are not fixed.
    """

    _nyquist = True
    _prefers_density = False
    _remedy = (
        "Its embedding has negative eigenvalues, which were set to zero: the range is long for "
        "the box. Raise `padding`, use DenseBasis, or raise `tolerance` to accept it."
    )

    def _default_tolerance(self) -> float:
        return 1e-6 if self.is_fixed else 1e-3
