"""How far long work has come, on standard error."""

import collections
import datetime
import sys
import time
from typing import Self

from efdm_jax.training.hosts import is_first

_QUIET_SECONDS = 2.0
_RATE_SECONDS = 14.0  # over which the speed is taken, since it changes with the buckets


class Progress:
    """Work that ends within two seconds shows nothing. A terminal has one line, and a log gets one now and then."""

    def __init__(self, title: str, unit: str, total: int, done: int = 0) -> None:
        self.total, self.remark = total, ""
        self._title, self._unit, self._done = title, unit, done
        self._began, self._line, self._terminal = time.monotonic(), "", sys.stderr.isatty()
        self._due, self._lately = self._began + _QUIET_SECONDS, collections.deque([(self._began, done)])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._line:
            self._show(last=True)

    def update(self, count: int) -> None:
        self._done += count
        if is_first() and self._done < self.total and time.monotonic() >= self._due:
            self._due = time.monotonic() + (0.2 if self._terminal else 15.0)
            self._show(last=False)

    def _show(self, last: bool) -> None:
        now, lately = time.monotonic(), self._lately
        while len(lately) > 1 and lately[1][0] < now - _RATE_SECONDS:
            lately.popleft()
        lately.append((now, self._done))
        spent, (then, first) = now - self._began, lately[0]
        left = (now - then) * max(self.total - self._done, 0) / max(self._done - first, 1)
        clock = f"{datetime.timedelta(seconds=round(spent if last else left))} {'taken' if last else 'left'}"
        parts = f"{self._title}: {self._done:,} of {self.total:,} {self._unit}s", clock, self.remark
        self._line = ", ".join(filter(None, parts)).ljust(len(self._line) * self._terminal)
        print("\r" * self._terminal + self._line, end="" if self._terminal and not last else "\n", file=sys.stderr)
