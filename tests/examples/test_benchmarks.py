"""What the benchmarks measure that is not a time."""

import pytest

from examples.benchmarks.checkpointing import peak_megabytes


@pytest.mark.slow
def test_peak_memory_of_a_large_field_is_flat():
    # The longer run stores 840 MB, which is more than half of the peak.
    short = peak_megabytes(4)
    assert peak_megabytes(40) < 1.1 * short
