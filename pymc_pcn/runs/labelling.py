"""What a result has beside its draws: dimensions, coordinates, attributes and the model's data."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pcn.compat import step_methods
from pymc_pcn.runs.sampler import Point


@dataclass
class Labels:
    dims: dict[str, list[str]]  # of one draw of each variable
    coords: xr.Coordinates
    sample_attrs: dict[str, Any] = field(default_factory=dict)
    data: dict[str, xr.Dataset] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Any, examples: Point, coords: Any, dims: Any) -> Self:
        """Those that PyMC gives a result of this model."""
        one_draw = {name: np.asarray(value)[None] for name, value in examples.items()}
        converted = pm.to_inference_data(prior=one_draw, model=model, coords=coords, dims=dims)
        groups = step_methods.result_groups(converted)
        like = groups.get("prior", xr.Dataset()).drop_vars(["chain", "draw"], errors="ignore")
        own = {name: [str(dim) for dim in like[name].dims[2:]] for name in examples}
        data = {name: group for name, group in groups.items() if name.endswith("_data")}
        return cls(own, like.coords, dict(like.attrs), data)

    @property
    def attrs(self) -> dict[str, Any]:
        return {key: value for key, value in self.sample_attrs.items() if key != "sample_dims"}

    def dims_of(self, name: str, ndim: int) -> list[str]:
        return self.dims.get(name, [f"{name}_dim_{axis}" for axis in range(ndim)])

    def dataset(self, variables: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
        dataset = xr.Dataset(variables, attrs=attrs)
        known = {k: v for k, v in self.coords.items() if set(v.dims) <= set(dataset.dims)}
        counted = {
            dim: np.arange(n)
            for dim, n in dataset.sizes.items()
            if dim not in dataset.coords and dim not in self.coords
        }
        return dataset.assign_coords(counted).assign_coords(known)

    def to_plain(self) -> dict[str, Any]:
        shared = xr.Dataset(coords=self.coords, attrs=self.sample_attrs)
        data = {name: _to_plain(group) for name, group in self.data.items()}
        return {"dims": self.dims, "shared": _to_plain(shared), "data": data}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        shared = _from_plain(plain["shared"])
        data = {name: _from_plain(group) for name, group in plain["data"].items()}
        return cls(plain["dims"], shared.coords, dict(shared.attrs), data)


def _to_plain(dataset: xr.Dataset) -> dict[str, Any]:
    """Nothing is pickled, so labels that are Python objects become text."""

    def variables(group: Any) -> dict[str, list]:
        arrays = {str(name): (list(x.dims), _values(x)) for name, x in group.items()}
        as_text = np.vectorize(str, otypes=[object])
        return {
            n: [dims, as_text(x).astype(str) if x.dtype.hasobject else x]
            for n, (dims, x) in arrays.items()
        }

    attrs = {
        key: x if isinstance(x, str | int | float) else list(map(str, x))
        for key, x in dataset.attrs.items()
    }
    return {
        "data_vars": variables(dataset.data_vars),
        "coords": variables(dataset.coords),
        "attrs": attrs,
    }


def _values(variable: xr.DataArray) -> np.ndarray:
    """NumPy's dates would lose a time zone."""
    has_zone = getattr(variable.dtype, "tz", None) is not None
    return np.asarray(
        variable.to_index() if has_zone else variable.values, object if has_zone else None
    )


def _from_plain(plain: dict[str, Any]) -> xr.Dataset:
    data, coords = ({n: tuple(x) for n, x in plain[key].items()} for key in ("data_vars", "coords"))
    return xr.Dataset(data, coords, plain["attrs"])
