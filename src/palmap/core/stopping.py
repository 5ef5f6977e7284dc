"""Lets one thread stop the long work of others, which Ctrl-C does not reach."""

import threading
from concurrent.futures import CancelledError

_this_thread = threading.local()


def set_stop_event(event: threading.Event) -> None:
    """Make this thread's work stop once the event is set."""
    _this_thread.stop_event = event


def raise_if_stopped() -> None:
    """End this thread's work if its stop event is set. Long loops call it on every turn."""
    if hasattr(_this_thread, "stop_event") and _this_thread.stop_event.is_set():
        raise CancelledError
