"""Treat a batch system's SIGTERM as Ctrl-C, and keep raising until the work has stopped."""

import _thread
import os
import signal
import sys
import threading
from typing import Any, Self

_REPEAT_SECONDS = 0.5


class Interruption:
    """A context in which both signals raise KeyboardInterrupt.

    PyMC's sampler takes one interrupt as the end of one chain and starts the next, so the
    interrupt is repeated until the context ends.
    """

    def __init__(self) -> None:
        self.happened = False
        self._previous: dict[int, Any] = {}
        self._process = os.getpid()
        self._over = threading.Event()
        self._repeater: threading.Thread | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._stop)
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        if self._repeater is not None:
            self._repeater.join()
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _stop(self, number: int, _: object) -> None:
        if os.getpid() != self._process:  # A forked chain, which has inherited this handler.
            if number == signal.SIGTERM:
                os._exit(128 + number)
            raise KeyboardInterrupt
        if not self.happened:
            self.happened = True
            self._repeater = threading.Thread(target=self._repeat, args=(number,), daemon=True)
            self._repeater.start()
        elif self._over.is_set() or sys.exception() is not None:  # Let a clean-up finish.
            return
        raise KeyboardInterrupt

    def _repeat(self, number: signal.Signals) -> None:
        while not self._over.wait(_REPEAT_SECONDS):
            _thread.interrupt_main(number)

    def check(self) -> None:
        """Raise again, at once, an interrupt that was swallowed."""
        if self.happened:
            raise KeyboardInterrupt
