"""The box in which generated points must lie: that of --bounds and, for degrees, the poles."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Bounds(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    longitude: int | None  # the axis, whose values may be whole turns away

    @classmethod
    def of(
        cls, box: Sequence[float], degrees: tuple[int, int] | None, step: np.ndarray, origin: np.ndarray
    ) -> "Bounds":
        """`box` is all minima and then all maxima, or empty. On a grid, the outermost values within get whole cells."""
        low, high = np.reshape(box, (2, -1)).astype(float) if len(box) else np.outer([-np.inf, np.inf], 1 + 0 * step)
        longitude = None
        if degrees:
            axis, latitude = degrees
            low[latitude], high[latitude] = max(low[latitude], -90), min(high[latitude], 90)
            high[axis] += 360 * (low[axis] > 0 > high[axis])
            if high[axis] - low[axis] < 360:
                longitude = axis
            elif np.isfinite(high[axis] - low[axis]):
                low[axis], high[axis] = -np.inf, np.inf
        for axis in np.flatnonzero(step).tolist():
            first, last = (np.array([low[axis], high[axis]]) - origin[axis]) / step[axis]
            cells = np.array([np.ceil(first - 1e-6) - 0.499, np.floor(last + 1e-6) + 0.499])
            low[axis], high[axis] = origin[axis] + step[axis] * cells
        return cls(low, high, longitude)

    def in_float32(self, origin: Any) -> "Bounds":
        """Measured from any origin, and rounded inwards."""
        low, high = np.stack([self.low, self.high]) - np.asarray(0 if origin is None else origin, float)
        near_low, near_high = low.astype(np.float32), high.astype(np.float32)
        return self._replace(
            low=np.where(near_low < low, np.nextafter(near_low, np.float32(np.inf)), near_low),
            high=np.where(near_high > high, np.nextafter(near_high, np.float32(-np.inf)), near_high),
        )

    def holds(self, points: np.ndarray) -> np.ndarray:
        return (self.fold(points) == points).all(axis=-1)

    def fold(self, points: Any, xp: Any = np) -> Any:
        """Mirror each stray in the edge, which gives back what a smooth density spills over it. None piles up there."""
        if not np.isfinite([self.low, self.high]).any():
            return points
        turns = 0
        if (axis := self.longitude) is not None:
            middle = (self.low[axis] + self.high[axis]) / 2
            turns = 360 * xp.rint((points - middle) / 360) * (np.arange(len(self.low)) == axis)
        near, width = points - turns, (self.high - self.low).clip(1e-30, 1e30)
        below, above = xp.maximum(self.low - near, 0), xp.maximum(near - self.high, 0)
        depth = (below + above) % (2 * width)
        depth = xp.minimum(depth, 2 * width - depth)
        inside = xp.clip(xp.where(below > 0, self.low + depth, self.high - depth), self.low, self.high)
        return xp.where(below + above > 0, inside + turns, points)
