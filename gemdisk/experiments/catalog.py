"""The list of experiments: every one that a module of this package declares with `experiment`."""

from importlib import import_module
from pkgutil import walk_packages

from gemdisk import experiments
from gemdisk.errors import GemdiskError, suggest
from gemdisk.experiments.base import Experiment

# How each experiment's name begins, and what that stands for.
PAPERS = {
    "bfq": "BFQ",
    "qfq": "QFQ",
    "gemdisk": "GemDisk",
    "fsfq": "SFQ(D)",
    "lexas": "LexAS",
    "nested-qos": "Nested QoS",
    "2dfq": "2DFQ",
}


def all_experiments() -> dict[str, Experiment]:
    modules = walk_packages(experiments.__path__, f"{experiments.__name__}.")
    declared = (each for module in modules for each in vars(import_module(module.name)).values())
    found = [each for each in declared if isinstance(each, Experiment)]
    found.sort(key=lambda experiment: list(PAPERS).index(family(experiment)))
    return {experiment.name: experiment for experiment in found}


def family(experiment: Experiment) -> str:
    return next(prefix for prefix in PAPERS if experiment.name.startswith(f"{prefix}-"))


def find_experiments(name: str) -> list[Experiment]:
    """The experiment of this name, those whose names begin with it, or all."""
    known = all_experiments()
    found = [each for each in known.values() if name.lower() in (each.name, family(each), "all")]
    if not found:
        raise GemdiskError(f"unknown experiment {name!r}; {suggest(name, [*known, *PAPERS])}")
    return found
