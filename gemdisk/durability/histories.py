"""Chooses the history that follows a mount's changes, and has it listen."""

from fuse_fs.mounting import Served
from fuse_fs.names import Cuts
from gemdisk.durability.drive_cache import DriveCache
from gemdisk.durability.listener import ChangeListener
from gemdisk.durability.recording import Recording
from gemdisk.durability.rules import MODELS
from gemdisk.durability.undo_log import UndoLog
from gemdisk.durability.volatile import budget_for


def follow_changes(
    served: Served, cuts: Cuts, store: str, like: str | None
) -> Recording | UndoLog | DriveCache | None:
    """Nothing follows the files of a store that no cut may touch."""
    file_system, budget = served.file_system, budget_for(cuts, store)
    if served.image:
        served.listen(cache := DriveCache(served.image, budget * (store != "none")))
        return cache
    if not file_system or not (budget or cuts == "recorded"):
        return None
    history: Recording | UndoLog
    if cuts == "recorded":
        history = Recording(file_system.store, file_system.model.host)
    else:
        history = UndoLog(file_system, MODELS[like], budget)
        served.resources.callback(history.write_back_all)  # which lets go of deleted files
    served.listen(ChangeListener(history, file_system))
    return history
