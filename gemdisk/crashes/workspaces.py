"""Where a state is shown to a program: in a new folder, or at the path of `--over`."""

import os
import subprocess
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from gemdisk.crashes.base_folder import BaseFolder, Used
from gemdisk.crashes.layer_mount import LayerMount
from gemdisk.crashes.layers import layer_of
from gemdisk.crashes.placing import remove_tree
from gemdisk.crashes.state_folder import StateFolder
from gemdisk.crashes.states import State
from gemdisk.holding import signals_held
from gemdisk.link.sessions import MOUNT_VARIABLE, temporary_place
from gemdisk.session.relay import orphans_ended


class Workspace(ABC):
    """It holds one state at a time, for one job."""

    def __init__(self, place: str, output: str) -> None:
        self.output = output  # the file with what the command had printed
        self.environment = {**os.environ, MOUNT_VARIABLE: place}

    def load(self, state: State) -> None:
        remove_tree(os.fsencode(self.output))
        with open(self.output, "xb") as file:
            file.write(state.output)

    @abstractmethod
    def start(self, arguments: str | Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
        """As `subprocess.Popen`."""

    def unload(self) -> Used | None:
        """Call it when the program has ended, and before you trust its result."""
        return None


class FolderWorkspace(Workspace):
    def __init__(self, folder: StateFolder) -> None:
        super().__init__(folder.folder, f"{folder.folder}.output")
        self._folder = folder
        self.environment["PWD"] = folder.folder
        with suppress(FileNotFoundError):  # our own folder may have been deleted
            self.environment["OLDPWD"] = os.getcwd()

    def load(self, state: State) -> None:
        self._folder.hold(state)
        super().load(state)

    def start(self, arguments: str | Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(arguments, cwd=self._folder.folder, **options)


class LayerWorkspace(Workspace):
    def __init__(self, mount: LayerMount, output: str, before_unmount: Callable[[], None]) -> None:
        super().__init__(mount.base.path, output)
        self._mount = mount
        self._before_unmount = before_unmount

    def load(self, state: State) -> None:
        self._mount.mount(layer_of(state))
        super().load(state)

    def start(self, arguments: str | Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
        return self._mount.start(arguments, **options)

    def unload(self) -> Used:
        self._before_unmount()
        return self._mount.unmount()


@contextmanager
def open_workspaces(
    scratch: str,
    jobs: int,
    base: BaseFolder | None,
    no_namespace: bool,
    warn: Callable[[str], None],
) -> Iterator[list[Workspace]]:
    """With no namespace there is only one. What programs leave running is ended with them."""
    paths = [os.path.join(scratch, str(number)) for number in range(1 if no_namespace else jobs)]
    with ExitStack() as stack:
        if base is None:
            folders = [stack.enter_context(closing(StateFolder(path))) for path in paths]
            stack.enter_context(orphans_ended())
            yield [FolderWorkspace(folder) for folder in folders]
            return
        with signals_held():
            mounts = {
                path: stack.enter_context(closing(LayerMount(base, scratch, no_namespace, warn)))
                for path in paths
            }
        end_orphans = stack.enter_context(orphans_ended())  # later, or it would end the servers
        before_unmount = end_orphans if no_namespace else lambda: None
        yield [LayerWorkspace(it, f"{path}.output", before_unmount) for path, it in mounts.items()]


@contextmanager
def scratch_folder(base: BaseFolder | None) -> Iterator[str]:
    """A folder for files of ours, outside the user's."""
    place = temporary_place([base.path] if base else [])
    folder = os.path.realpath(tempfile.mkdtemp(prefix="gemdisk-crash-", dir=place))
    try:
        if os.geteuid() == 0:
            os.chmod(folder, 0o711)  # for a server that changes to a user of its own
        yield folder
    finally:
        with signals_held():
            remove_tree(os.fsencode(folder))
