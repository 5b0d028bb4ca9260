"""Function-space MCMC for latent Gaussian fields in PyMC."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_pcn.compat import moved as _moved

_moved.install()

if TYPE_CHECKING:
    from pymc_pcn.api import *  # noqa: F403
else:
    # The public names load on first use, so that the engine can be imported without PyMC.
    def __getattr__(name: str) -> Any:
        if name not in __dir__():
            raise AttributeError(f"module 'pymc_pcn' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        api = import_module("pymc_pcn.api")
        globals().update({name: getattr(api, name) for name in [*api.__all__, "__all__"]})
        return sorted(globals())
