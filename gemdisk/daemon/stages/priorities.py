"""Passes each caller's I/O priority on to its application, and says where it has no effect."""

from collections.abc import Callable
from dataclasses import dataclass

from gemdisk.core.applications import Application
from gemdisk.daemon.driver import Driver
from gemdisk.daemon.stages.call import Call


@dataclass
class PriorityWatch:
    driver: Driver
    warn: Callable[[str], None]
    warn_if_ignored: Callable[[list[Application]], None]

    def __call__(self, call: Call) -> bool:
        if (
            self.driver.timing
            and call.caller
            and call.caller.follow_priority(self.driver.present.received_ns)
        ):
            competitor = call.caller.process.competitor
            self.warn_if_ignored([competitor.app])
            if competitor.priorities.differ:
                self.warn(
                    "the threads of one application have different I/O priorities, so all took "
                    "the most urgent; run them as separate processes, with --group-by process"
                )
        return True
