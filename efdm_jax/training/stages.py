"""Signs of life from work whose steps cannot be counted, such as compiling."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

log = logging.getLogger(__name__)

_QUIET_SECONDS, _INTERVAL_SECONDS = 2.0, 10.0


@contextlib.contextmanager
def stage(title: str) -> Iterator[None]:
    """Work that ends within two seconds shows nothing. It also decorates a function."""
    began, done = time.monotonic(), threading.Event()

    def report() -> None:
        wait = _QUIET_SECONDS
        while not done.wait(wait):
            log.info("%s: %.0f s so far.", title, time.monotonic() - began)
            wait = _INTERVAL_SECONDS

    (reporter := threading.Thread(target=report, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        reporter.join()
