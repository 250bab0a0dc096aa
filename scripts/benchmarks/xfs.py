"""The programs of the topic `ext4`, under `--like xfs` and on XFS itself."""

from collections.abc import Iterator

from benchmarks import ext4
from benchmarks.bench import Bench
from benchmarks.figures import Figure


def disk_bound_programs(bench: Bench) -> Iterator[Figure]:
    return ext4.disk_bound_programs(bench, "xfs")


def cached_programs(bench: Bench) -> Iterator[Figure]:
    return ext4.cached_programs(bench, "xfs")


def skipped_time(bench: Bench) -> Iterator[Figure]:
    return ext4.skipped_time(bench, "xfs")


MEASUREMENTS = (disk_bound_programs, cached_programs, skipped_time, ext4.every_program_is_installed)
