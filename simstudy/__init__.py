"""Monte Carlo simulation studies from one YAML file, on Dask, into a Zarr-backed xarray cube."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is imported on first use, so that the command line starts at once.
_HOMES = {
    "run": "api.run",
    "open": "api.results",
    "Results": "api.results",
    "generate": "api.generate",
    "validate": "api.validate",
    "status": "api.status",
    "merge": "api.merge",
    "prune": "api.upkeep",
    "verify": "api.upkeep",
    "replay": "api.replay",
    "batched": "user_code.function",
    "fit": "api.fit",
    "sensitivity": "api.sensitivity",
    "table": "api.table",
    "plot": "api.plot",
    "report": "api.report",
    "summarize": "api.summarize",
    "reproduce": "api.reproduce",
    "check": "api.check",
    "diff": "api.diff",
    "solve": "api.solve",
    "SimstudyError": "errors",
    "InputError": "errors",
    "StoreError": "errors",
    "RunError": "errors",
}
__all__ = list(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'simstudy' has no attribute '{name}'")
        return getattr(import_module(f"simstudy.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
