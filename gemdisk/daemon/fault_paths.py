"""Says which files a request to the drive belongs to, for faults that are aimed at a path."""

from collections.abc import Callable
from typing import Any, cast

from disk_models.base import Request
from fuse_fs.mounting import FileSystem
from fuse_fs.nodes import SECTOR
from gemdisk.daemon.stages.call import Call


def is_for_path(
    file_system: FileSystem, matches: Callable[[bytes], bool], request: Request
) -> bool:
    path, model = file_system.store.path, file_system.model
    if request.op == "flush":  # one that is no sync's own serves them all
        thread, waiting = cast(Call, cast(Any, request).issuer).thread, file_system.syncs.waiting
        nodes = [node for call, node in waiting.items() if call.thread == thread]
        return any(matches(path(node)) for node in nodes or waiting.values())
    start, end = request.lba * SECTOR, (request.lba + request.sectors) * SECTOR
    # Only an open or dirty file has requests.
    busy = {*(handle.node for handle in file_system.files.handles.values()), *model.dirty_nodes()}
    return any(
        place < end and start < place + high - low
        for node in busy
        if matches(path(node))
        for low, high, place in model.places(node, 0)
    )
