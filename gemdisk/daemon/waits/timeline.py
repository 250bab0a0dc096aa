"""Waiting over time, in a fixed number of steps that widen as the run goes on."""

from typing import Any, Final

_STEPS: Final = 128
_FIRST_STEP_NS: Final = 125_000  # so that doubling it leads to whole milliseconds


class Timeline:
    def __init__(self, start_ns: int) -> None:
        self._start_ns = start_ns
        self._step_ns = _FIRST_STEP_NS
        self._waits: dict[str, list[int]] = {}  # by call

    def add(self, call: str, start_ns: int, end_ns: int, wait_ns: int) -> None:
        """Spread `wait_ns` evenly over its span."""
        if not wait_ns:
            return
        start, end = start_ns - self._start_ns, end_ns - self._start_ns
        if end > self._step_ns * _STEPS:
            self._reach(end)
        waits = self._waits.get(call) or self._waits.setdefault(call, [0] * _STEPS)
        step = self._step_ns
        if start // step == (end - 1) // step:
            waits[start // step] += wait_ns
            return
        for index in range(start // step, (end - 1) // step + 1):
            inside = min(end, (index + 1) * step) - max(start, index * step)
            waits[index] += wait_ns * inside // (end - start)

    def describe(self, end_ns: int) -> dict[str, Any]:
        self._reach(end_ns - self._start_ns)
        used = -((self._start_ns - end_ns) // self._step_ns)
        return {
            "step_ns": self._step_ns,
            "wait_ns": {call: waits[:used] for call, waits in self._waits.items()},
        }

    def _reach(self, time_ns: int) -> None:
        while time_ns > self._step_ns * _STEPS:
            self._step_ns *= 2
            for waits in self._waits.values():
                waits[:] = [*map(sum, zip(waits[::2], waits[1::2], strict=True))]
                waits += [0] * (_STEPS // 2)
