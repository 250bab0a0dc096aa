"""`gemdisk.profile`."""

from collections.abc import Mapping, Sequence
from typing import Any

from gemdisk.profiling.study import Study
from gemdisk.session.handle import Apps, PathLike, Weights


def profile(
    command: Sequence[str],
    *,
    disk: PathLike | None = None,
    disks: str | Sequence[PathLike] | None = None,
    metrics: Mapping[str, str] | Sequence[str] | None = None,
    needs: str | Sequence[str] = (),
    what_if: bool = False,
    seeds: int = 1,
    over: PathLike | Sequence[PathLike] | Mapping[Any, PathLike | None] = ".",
    scheduler: str = "auto",
    like: str = "ext4",
    cache: int | str | None = None,
    time: str = "fast",
    size: int | str | None = None,
    mounts: Mapping[str, PathLike] | None = None,
    weights: Weights | None = None,
    apps: Apps | None = None,
    faults: Sequence[str] = (),
    queue_depth: int | None = None,
    seed: int | None = None,
    allow_other: bool = False,
    no_namespace: bool = False,
) -> dict[str, Any]:
    """Run a command as ``gemdisk profile`` does, and return what its ``--json`` prints.

    `metrics` has a regular expression for each name. If no disk meets the `needs`, the result's
    "choice" is None. The command's output goes to stderr, and its failure raises GemdiskError.
    """
    return Study(command, locals()).run(lambda line: None).to_dict()
