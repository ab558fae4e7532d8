"""Hierarchical stack-slide searches for continuous gravitational waves.

The names below are the public interface. Every module under this package is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Loaded on first use, so that `cwslide --help` does not wait for numba.
_HOMES = {
    "InputError": "errors",
    "Result": "pipeline.results",
    "campaign": "pipeline.studies.campaigns",
    "convert": "pipeline.conversion",
    "flops": "pipeline.studies.flop_counts",
    "model": "pipeline.paper.model",
    "reproduce": "pipeline.paper.reproduction",
    "validate": "pipeline.studies.validation",
    "demo": "pipeline.demonstration",
    "fstat": "pipeline.fstatistic",
    "info": "pipeline.inspection",
    "merge": "pipeline.jobs",
    "plan": "pipeline.planning",
    "read_result": "pipeline.results",
    "search": "pipeline.searching",
    "search_job": "pipeline.jobs",
    "simulate": "pipeline.simulation",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from cwslide.errors import InputError as InputError
    from cwslide.pipeline.conversion import convert as convert
    from cwslide.pipeline.demonstration import demo as demo
    from cwslide.pipeline.fstatistic import fstat as fstat
    from cwslide.pipeline.inspection import info as info
    from cwslide.pipeline.jobs import merge as merge
    from cwslide.pipeline.jobs import search_job as search_job
    from cwslide.pipeline.paper.model import model as model
    from cwslide.pipeline.paper.reproduction import reproduce as reproduce
    from cwslide.pipeline.planning import plan as plan
    from cwslide.pipeline.results import Result as Result
    from cwslide.pipeline.results import read_result as read_result
    from cwslide.pipeline.searching import search as search
    from cwslide.pipeline.simulation import simulate as simulate
    from cwslide.pipeline.studies.campaigns import campaign as campaign
    from cwslide.pipeline.studies.flop_counts import flops as flops
    from cwslide.pipeline.studies.validation import validate as validate


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cwslide' has no attribute '{name}'")
    return getattr(import_module(f"cwslide.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
