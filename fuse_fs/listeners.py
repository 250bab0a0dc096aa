"""The seam for those who follow a mount's calls, such as power cuts."""

from collections.abc import Callable
from typing import Any

Handler = Callable[..., None]
CarriedOut = Callable[[], None]
Hook = Callable[..., CarriedOut | None]


def in_turn(*steps: CarriedOut | None) -> CarriedOut:
    def carried_out() -> None:
        for step in filter(None, steps):
            step()

    return carried_out


class Listener:
    """Hears of calls just before their handlers do, while what they replace can still be seen.

    A hook takes the same arguments as the handler, and may refuse the call by raising OSError. If
    it returns a function, that is called once the handler has carried the call out, though the
    caller may still be waiting. `Call.when_answered` tells when that ends, and how. An operation
    that has no hook costs nothing more.
    """

    def hook(self, operation: str) -> Hook | None:
        """By default this is the method with the operation's name."""
        return getattr(self, operation, None)

    def wrap(self, operation: str, handler: Handler) -> Handler:
        """A listener that holds a call back, or changes its arguments, replaces this."""
        hook = self.hook(operation)
        if hook is None:
            return handler

        def heard(*arguments: Any) -> None:
            carried_out = hook(*arguments)
            handler(*arguments)
            if carried_out is not None:
                carried_out()

        return heard
