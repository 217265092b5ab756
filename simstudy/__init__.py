"""Monte Carlo simulation studies from one YAML file, on Dask, into a Zarr-backed xarray cube."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Each name is imported on first use, so that the command line starts at once.
_HOMES = {
    "run": "api.run",
    "open": "api.results",
    "Results": "api.results",
    "generate": "api.generate",
    "validate": "api.validate",
    "status": "api.stores.status",
    "export": "api.stores.export",
    "merge": "api.stores.merge",
    "prune": "api.stores.upkeep",
    "verify": "api.stores.upkeep",
    "replay": "api.stores.replay",
    "batched": "user_code.function",
    "fit": "api.real_data.fit",
    "sensitivity": "api.real_data.sensitivity",
    "table": "api.showing.table",
    "render": "api.showing.table",
    "paper": "api.showing.paper",
    "plot": "api.showing.plot",
    "report": "api.showing.report",
    "summarize": "api.stores.summarize",
    "reproduce": "api.checking.reproduce",
    "check": "api.checking.check",
    "diff": "api.checking.diff",
    "solve": "api.solve",
    "SimstudyError": "errors",
    "InputError": "errors",
    "StoreError": "errors",
    "RunError": "errors",
}

if TYPE_CHECKING:  # Editors and type checkers read these, and a test keeps the two lists alike.
    from simstudy.api.checking.check import check as check
    from simstudy.api.checking.diff import diff as diff
    from simstudy.api.checking.reproduce import reproduce as reproduce
    from simstudy.api.generate import generate as generate
    from simstudy.api.real_data.fit import fit as fit
    from simstudy.api.real_data.sensitivity import sensitivity as sensitivity
    from simstudy.api.results import Results as Results
    from simstudy.api.results import open as open
    from simstudy.api.run import run as run
    from simstudy.api.showing.paper import paper as paper
    from simstudy.api.showing.plot import plot as plot
    from simstudy.api.showing.report import report as report
    from simstudy.api.showing.table import render as render
    from simstudy.api.showing.table import table as table
    from simstudy.api.solve import solve as solve
    from simstudy.api.stores.export import export as export
    from simstudy.api.stores.merge import merge as merge
    from simstudy.api.stores.replay import replay as replay
    from simstudy.api.stores.status import status as status
    from simstudy.api.stores.summarize import summarize as summarize
    from simstudy.api.stores.upkeep import prune as prune
    from simstudy.api.stores.upkeep import verify as verify
    from simstudy.api.validate import validate as validate
    from simstudy.errors import InputError as InputError
    from simstudy.errors import RunError as RunError
    from simstudy.errors import SimstudyError as SimstudyError
    from simstudy.errors import StoreError as StoreError
    from simstudy.user_code.function import batched as batched
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'simstudy' has no attribute '{name}'")
        return getattr(import_module(f"simstudy.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES)
