"""Long runs: checkpoints that survive a kill, and chains spread over a cluster."""

from pymc_pcn.runs.driver import sample
from pymc_pcn.runs.files import CheckpointError
from pymc_pcn.runs.loading import load

__all__ = ["CheckpointError", "load", "sample"]
