"""RW(D): request windows.

Jin, Chase and Kaur, "Interposed Proportional Sharing for a Storage Service Utility", SIGMETRICS
2004, section 4. The D credits are split by weight among all flows, busy or not. A request holds
credits from when it passes its flow's window until it completes. There are no tags: what has
passed is served first come, first served.

Guarantee (Theorem 3): on a FIFO server, while flows f and g are backlogged, the credits completed
for them, each divided by its share φ of the weights, differ by at most 2D.

Departures: the paper's server queues all D credits' worth; what the drive has no room for waits
here, in the same order. The flows are the applications that have used the disk and not ended. A
flow may always have one request out, so a window too small for it gives more than its share.
"""

from collections import deque
from typing import ClassVar, Final

from schedulers.base import Application, Device, Parameter, Request, Scheduler
from schedulers.parts.response_targets import TARGETS, TargetController
from schedulers.parts.weights import WeightSum

_LEAST_DEFAULT_DEPTH: Final = 32
_ROUNDING: Final = 1 + 1e-9  # a window that is whole on paper must not lose a request


class _Flow:
    def __init__(self, app: Application) -> None:
        self.app = app
        self.weight = 0.0
        self.waiting: deque[Request] = deque()
        self.held = 0  # in sectors, or in requests if each costs one credit


class RequestWindows(Scheduler):
    summary: ClassVar[str] = "A window of outstanding requests for each application, by weight"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter(
            "depth",
            "count",
            None,
            "D, the credits that all windows share; by default the drive's depth, at least 32",
            minimum=1,
        ),
        Parameter(
            "credit", "sectors", 0, "What one credit pays for; 0 for one request of any size"
        ),
        TARGETS,
    )
    app_settings: ClassVar[tuple[str, ...]] = ("weight",)

    def __init__(
        self, device: Device, depth: int | None = None, credit: int = 0, targets: bool = False
    ) -> None:
        super().__init__(device)
        if depth is None:
            depth = max(device.queue_depth, _LEAST_DEFAULT_DEPTH)
        self._by_size = credit > 0
        self._credit = max(credit, 1)
        self._controller = TargetController(depth, targets)
        self._flows: dict[int, _Flow] = {}
        self._weights = WeightSum()
        self._to_check: deque[_Flow] = deque()  # flows whose window may now let a request pass
        self._passed: deque[Request] = deque()

    def honours_setting(self, name: str) -> bool:
        return name in self.app_settings or (name == "deadline" and self._controller.to_targets)

    def add(self, request: Request, now: int) -> None:
        flow = self._flows.get(request.app.id)
        if flow is None:
            flow = self._flows[request.app.id] = _Flow(request.app)
        flow.waiting.append(request)
        self._recheck(flow)

    def dispatch(self, now: int) -> Request | None:
        # Windows open only now, so that flows that arrive together all count in the split.
        while self._to_check:
            self._open_window(self._to_check.popleft())
        return self._passed.popleft() if self._passed else None

    def complete(self, request: Request, now: int) -> None:
        self._controller.completed(request, now)
        flow = self._flows[request.app.id]
        flow.held -= self._cost(request)
        if flow.waiting:
            self._recheck(flow)

    def forget(self, app: Application) -> None:
        flow = self._flows.pop(app.id, None)
        if flow is not None:
            self._weights.replace(flow.weight, 0.0)

    def _recheck(self, flow: _Flow) -> None:
        weight = self._controller.weight(flow.app)
        self._weights.replace(flow.weight, weight)
        flow.weight = weight
        self._to_check.append(flow)

    def _open_window(self, flow: _Flow) -> None:
        all_windows = self._controller.depth * self._credit
        window = all_windows * flow.weight / self._weights.total * _ROUNDING
        while flow.waiting:
            cost = self._cost(flow.waiting[0])
            if flow.held and flow.held + cost > window:
                return
            flow.held += cost
            self._passed.append(flow.waiting.popleft())

    def _cost(self, request: Request) -> int:
        return request.sectors if self._by_size else 1
