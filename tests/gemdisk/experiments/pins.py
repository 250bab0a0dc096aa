"""Runs an experiment, and holds each row that may miss the paper's figure to our own."""

import tomllib
from pathlib import Path

import pytest

from gemdisk.experiments.base import Row
from gemdisk.experiments.catalog import all_experiments

PINNED = tomllib.loads(Path(__file__).with_name("pinned.toml").read_text("utf-8"))
TOLERANCE = 0.02


def rows(name):
    """The rows as they are measured. Only seed 0 makes the runs that just the plots need."""
    experiment = all_experiments()[name]
    findings = experiment.measure(min(1, experiment.seeds - 1))
    return (each for each in findings if isinstance(each, Row))


def pinned_rows(name):
    found = {row.label: row for row in rows(name)}
    excused = {label: row.ours for label, row in found.items() if row.if_missed}
    assert excused == pytest.approx(PINNED.get(name, {}), rel=TOLERANCE)
    return found
