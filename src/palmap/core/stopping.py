"""Lets one thread stop the long work of others, which Ctrl-C does not reach."""

import threading
from concurrent.futures import CancelledError

_thread = threading.local()


def set_stop_event(signal: threading.Event) -> None:
    """Make this thread's work stop once the `signal` is set."""
    _thread.signal = signal


def raise_if_stopped() -> None:
    if hasattr(_thread, "signal") and _thread.signal.is_set():
        raise CancelledError
