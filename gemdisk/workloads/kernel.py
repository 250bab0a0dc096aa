"""The machine that a file system's model runs on in a simulation: its clock, threads and drive."""

from collections.abc import Callable, Sequence
from typing import cast

from gemdisk.core.applications import Application
from gemdisk.core.request import Request
from gemdisk.options.settings import Settings
from gemdisk.workloads.event_loop import Actor, EventLoop, Issuer, Program
from gemdisk.workloads.spec import Limits


class Kernel:
    """A `gemdisk.fs_models.queue.Machine`, whose callers come from `thread`."""

    def __init__(self, events: EventLoop, capacity: int, settings: Settings, first_id: int) -> None:
        self.capacity = capacity
        self.timing = False  # until the files have been laid out
        self._events = events
        self._settings = settings
        self._first_id = first_id
        self._threads: dict[str, Program] = {}

    def thread(self, app: Application) -> Program:
        """Sends requests in an application's name, apart from the calls that it waits for."""
        return Program(self._events, app, Limits())

    def now(self) -> int:
        return self._events.now

    def call_later(self, delay_ns: int, callback: Callable[[], None]) -> None:
        self._events.wake_at(self._events.now + delay_ns, _Timer(callback))

    def kernel_thread(self, name: str, working_for: object | None = None) -> Program:
        if isinstance(working_for, Program) and working_for.app.regulated:
            return working_for  # write-back is charged to a writer's cgroup, and to its limits
        if name not in self._threads:
            app = Application(self._first_id + len(self._threads), name)
            self._settings.configure(app, name)
            self._threads[name] = self.thread(app)
        return self._threads[name]

    def submit(
        self,
        caller: object | None,
        accesses: Sequence[tuple[str, int, int]],
        done: Callable[[int], None],
        work: None = None,
        sync: bool = True,
    ) -> None:
        if not self.timing:
            done(0)
            return
        ((op, lba, sectors),), thread = accesses, cast(Program, caller)
        thread.send(_Waiter(thread, done), op, lba, sectors, sync)


class _Timer(Actor):
    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback

    def wake(self, now: int) -> None:
        self._callback()


class _Waiter(Issuer):
    def __init__(self, thread: Program, done: Callable[[int], None]) -> None:
        super().__init__(thread)
        self._done = done

    def complete(self, request: Request, now: int) -> None:
        self._done(request.error)
