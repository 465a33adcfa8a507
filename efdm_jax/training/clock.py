"""The time limit of a run: how many more steps fit into it, at the speed of late."""

import collections
import time

_USED_SHARE = 0.97  # of the limit; the rest is for the last validation and checkpoint, and for exiting
_LOOKS = 100  # at the clock, in the whole time
_REMEMBERED = 6  # of those, for the speed


class Clock:
    """Start it once the step is compiled. However long that took, a quarter of the `limit` is left for steps."""

    def __init__(self, began: float, limit: float) -> None:
        self.interval = limit / _LOOKS
        self._deadline = max(began + _USED_SHARE * limit, time.monotonic() + limit / 4)
        self._looks: collections.deque[tuple[float, int]] = collections.deque(maxlen=_REMEMBERED)

    def note(self, when: float, step: int) -> None:
        self._looks.append((when, step))

    def look(self, step: int) -> tuple[int, int]:
        """How many more steps fit, and after how many to look again."""
        now, (then, earlier) = time.monotonic(), self._looks[0]
        self.note(now, step)
        rate = (step - earlier) / max(now - then, 1e-9)
        left = max(int(rate * (self._deadline - now)), 1)
        return left, max(min(int(rate * self.interval), left // 3), 1)
