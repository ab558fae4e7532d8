"""Hierarchical stack-slide searches for continuous gravitational waves.

The names below and `cwslide.plots` are the public interface. Every other module under this package is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# The module of each public name. It is loaded on first use, so that `cwslide --help` does not wait for numba.
_HOMES = {
    "Dataset": "pipeline.datasets.dataset",
    "InputError": "errors",
    "InputWarning": "errors",
    "Result": "pipeline.search.results",
    "campaign": "pipeline.studies.injection.campaigns",
    "convert": "pipeline.datasets.conversion",
    "figures": "pipeline.report.publication.command",
    "flops": "pipeline.studies.flops.command",
    "model": "pipeline.paper.model",
    "reproduce": "pipeline.paper.reproduction",
    "validate": "pipeline.studies.validation.command",
    "demo": "demonstration",
    "follow": "pipeline.search.command",
    "posterior": "pipeline.studies.posteriors",
    "fstat": "pipeline.datasets.fstatistic",
    "info": "pipeline.datasets.inspection",
    "jobs": "pipeline.search.submitting",
    "limits": "pipeline.studies.limits.command",
    "merge": "pipeline.search.jobs",
    "open_data": "pipeline.datasets.dataset",
    "plan": "pipeline.studies.costing",
    "read_result": "pipeline.search.results",
    "search": "pipeline.search.command",
    "search_job": "pipeline.search.jobs",
    "simulate": "pipeline.datasets.simulation",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from cwslide import plots as plots
    from cwslide.demonstration import demo as demo
    from cwslide.errors import InputError as InputError
    from cwslide.errors import InputWarning as InputWarning
    from cwslide.pipeline.datasets.conversion import convert as convert
    from cwslide.pipeline.datasets.dataset import Dataset as Dataset
    from cwslide.pipeline.datasets.dataset import open_data as open_data
    from cwslide.pipeline.datasets.fstatistic import fstat as fstat
    from cwslide.pipeline.datasets.inspection import info as info
    from cwslide.pipeline.datasets.simulation import simulate as simulate
    from cwslide.pipeline.paper.model import model as model
    from cwslide.pipeline.paper.reproduction import reproduce as reproduce
    from cwslide.pipeline.report.publication.command import figures as figures
    from cwslide.pipeline.search.command import follow as follow
    from cwslide.pipeline.search.command import search as search
    from cwslide.pipeline.search.jobs import merge as merge
    from cwslide.pipeline.search.jobs import search_job as search_job
    from cwslide.pipeline.search.results import Result as Result
    from cwslide.pipeline.search.results import read_result as read_result
    from cwslide.pipeline.search.submitting import jobs as jobs
    from cwslide.pipeline.studies.costing import plan as plan
    from cwslide.pipeline.studies.flops.command import flops as flops
    from cwslide.pipeline.studies.injection.campaigns import campaign as campaign
    from cwslide.pipeline.studies.limits.command import limits as limits
    from cwslide.pipeline.studies.posteriors import posterior as posterior
    from cwslide.pipeline.studies.validation.command import validate as validate


def __getattr__(name: str) -> Any:
    """Load a public name, join it to its report if it has one, and keep it for the next use."""
    if name == "plots":  # a module, which is left out of `__all__` since it imports matplotlib
        return import_module("cwslide.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'cwslide' has no attribute '{name}'")
    found = getattr(import_module(f"cwslide.{_HOMES[name]}"), name)
    if not isinstance(found, type):
        found = import_module("cwslide.reporting").with_report(name, found)
        found = import_module("cwslide.pipeline.settings.arguments").with_checked_arguments(found)
    globals()[name] = found
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "plots", "__version__"]
