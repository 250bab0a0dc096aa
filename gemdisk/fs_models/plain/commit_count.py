"""A rough count of what a plain mount lets off free, and ext4 would go to the drive for."""

import stat

from fuse_fs.nodes import Node


class CommitCount:
    def __init__(self) -> None:
        self.commits = 0  # syncs that would have committed the journal
        self.cold_folders = 0  # listed for the first time, and not made on this mount
        self.unwaited_bytes = 0  # dirty at a sync of the whole mount, which waits for nothing
        self._changed: dict[int, bool] = {}  # since the last commit: if fdatasync needs it too
        self._names_changed = False
        self._warm_folders: set[int] = set()

    def restart(self) -> None:
        self.commits = self.cold_folders = self.unwaited_bytes = 0

    def made(self, node: Node) -> None:
        self.named()
        if stat.S_ISDIR(node.mode):
            self._warm_folders.add(node.inode)

    def named(self) -> None:
        self._names_changed = True

    def listed(self, folder: Node) -> None:
        self.cold_folders += folder.inode not in self._warm_folders
        self._warm_folders.add(folder.inode)

    def written(self, node: Node, grew: bool) -> None:
        if grew or node.inode not in self._changed:
            self._changed[node.inode] = grew

    def deleted(self, node: Node) -> None:
        self._changed.pop(node.inode, None)
        self._warm_folders.discard(node.inode)

    def synced(self, node: Node, data_only: bool) -> None:
        if stat.S_ISDIR(node.mode):
            self._commit_if(self._names_changed or bool(self._changed))
        elif node.inode in self._changed:
            self._commit_if(self._changed[node.inode] or not data_only)

    def synced_all(self, dirty_bytes: int) -> None:
        self.unwaited_bytes = max(self.unwaited_bytes, dirty_bytes)
        self._commit_if(self._names_changed or bool(self._changed))

    def _commit_if(self, needed: bool) -> None:
        if needed:
            self.commits += 1
            self._changed.clear()
            self._names_changed = False
