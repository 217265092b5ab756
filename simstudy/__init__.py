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
    "status": "api.upkeep",
    "export": "api.export",
    "merge": "api.merge",
    "prune": "api.upkeep",
    "verify": "api.upkeep",
    "replay": "api.replay",
    "batched": "user_code.function",
    "fit": "api.real_data",
    "sensitivity": "api.real_data",
    "table": "api.table",
    "render": "api.table",
    "paper": "api.paper",
    "plot": "api.plot",
    "report": "api.report",
    "summarize": "api.summarize",
    "reproduce": "api.checking",
    "check": "api.checking",
    "diff": "api.diff",
    "solve": "api.planning",
    "SimstudyError": "errors",
    "InputError": "errors",
    "StoreError": "errors",
    "RunError": "errors",
}

if TYPE_CHECKING:  # Editors and type checkers read these, and a test keeps the two lists alike.
    from simstudy.api.checking import check as check
    from simstudy.api.checking import reproduce as reproduce
    from simstudy.api.diff import diff as diff
    from simstudy.api.export import export as export
    from simstudy.api.generate import generate as generate
    from simstudy.api.merge import merge as merge
    from simstudy.api.paper import paper as paper
    from simstudy.api.planning import solve as solve
    from simstudy.api.plot import plot as plot
    from simstudy.api.real_data import fit as fit
    from simstudy.api.real_data import sensitivity as sensitivity
    from simstudy.api.replay import replay as replay
    from simstudy.api.report import report as report
    from simstudy.api.results import Results as Results
    from simstudy.api.results import open as open
    from simstudy.api.run import run as run
    from simstudy.api.summarize import summarize as summarize
    from simstudy.api.table import render as render
    from simstudy.api.table import table as table
    from simstudy.api.upkeep import prune as prune
    from simstudy.api.upkeep import status as status
    from simstudy.api.upkeep import verify as verify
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
