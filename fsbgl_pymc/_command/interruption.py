"""Treat a batch system's SIGTERM as Ctrl-C, and remember that either came."""

import signal
import threading
from typing import Any, Self


class Interruption:
    """A context in which both signals raise KeyboardInterrupt."""

    def __init__(self) -> None:
        self.happened = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._stop)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _stop(self, *_: object) -> None:
        self.happened = True
        raise KeyboardInterrupt

    def check(self) -> None:
        """Raise again an interrupt that was swallowed, as PyMC's sampler does."""
        if self.happened:
            raise KeyboardInterrupt
