"""The Matplotlib axes that a user passes, or new ones."""

from typing import Any

import numpy as np


def as_axes(ax: Any, count: int, size: tuple[float, float], rows: int = 1) -> np.ndarray:
    """A flat array of `count` of them. New ones fill `rows` rows of a figure of this `size`."""
    columns = -(-count // rows)
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError(
                "Plots need Matplotlib: install the extra, pip install '.[plot]'."
            ) from error
        figure = plt.figure(figsize=size, layout="constrained")
        ax = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    axes = np.ravel(np.asarray(ax, dtype=object))
    if axes.size != count:
        raise ValueError(
            f"This plot needs {count} axes, but `ax` has {axes.size}. Pass those of "
            f"plt.subplots(1, {count}), or leave `ax` out."
        )
    return axes
