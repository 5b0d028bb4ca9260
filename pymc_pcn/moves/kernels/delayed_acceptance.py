"""Delayed acceptance (Christen and Fox, 2005), with a chain of many moves as the proposal.

Any run of moves that is reversible for the posterior with a cheap potential Φ* proposes u' with
q(u, u') / q(u', u) = π*(u') / π*(u). The priors cancel, which leaves

    log ratio = (Φ - Φ*)(u) - (Φ - Φ*)(u').

That holds whatever Φ* is. The moves must be drawn independently of the state and of each other.
"""


def log_ratio(here: float, cheap_here: float, there: float, cheap_there: float) -> float:
    return (here - cheap_here) - (there - cheap_there)
