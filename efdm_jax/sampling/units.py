"""Between the data's units and the model's, for traced arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from efdm_jax.data.bounds import Bounds
from efdm_jax.errors import EfdmError
from efdm_jax.runs.run import Run
from efdm_jax.shapes import Array

_COARSEST = 0.1  # the rounding of float32 that does no harm, as a share of the model's finest scale


class Units:
    def __init__(self, run: Run, origin: ArrayLike | None = None) -> None:
        """Points are measured from any `origin`."""
        space, self._run = run.space, run
        if origin is not None and np.shape(origin) != space.mean.shape:
            raise EfdmError(f"origin needs one number for each of {', '.join(run.coords)}, but is {origin!r}.")
        self._offset = offset = space.mean - np.asarray(0 if origin is None else origin, float)
        self._bounds = Bounds.of(run.config.data.bounds, run.degrees, 0 * offset, 0 * offset).in_float32(origin)
        rounding = np.spacing(np.abs(offset).astype(np.float32)) * (space.scale > 0)
        coarse = np.any(rounding > _COARSEST * run.summary.finest_scale * space.scale)
        problem = f"float32 holds these coordinates only to {rounding.max():.2g}, which is coarse for this data."
        self.problem = problem if coarse else ""

    def to_data(self, standardised: Array) -> Array:
        """Bounds apply last, so that no rounding of float32 carries a point across them."""
        space = self._run.space
        points = space.unwarped(standardised[..., : len(space.mean)], jnp) * space.scale
        if seam := self._run.seam:
            turns = jnp.floor((points[..., seam.axis] + (space.mean[seam.axis] - seam.start)) / 360)
            points = points.at[..., seam.axis].add(-360 * turns)
        return self._bounds.fold(points + self._offset, jnp)

    def marks(self, state: Array) -> dict[str, Array]:
        """Of (slots, channels), for gradients: numbers are not rounded, and a label is the chances of its classes."""
        run = self._run
        if not run.marking:
            return {}
        channels = state[:, len(run.coords) :]
        values = dict(enumerate(run.marks.decode(run.marking.marks(channels), rounded=False).T))
        chances = [one.T for one in run.marking.parts(channels)[1]]
        values |= dict(zip(np.flatnonzero(run.marks.classes).tolist(), chances, strict=True))
        return {column.name: values[at] for at, column in enumerate(run.marks.columns)}

    def to_model(self, points: Any) -> Array:
        """A NumPy array keeps its digits on the way."""
        run, space = self._run, self._run.space
        if not isinstance(points, jax.Array):
            rows = np.reshape(points, (-1, len(space.mean))) + (space.mean - self._offset)
            return jnp.asarray(space.standardise(run.joined(rows)).reshape(np.shape(points)), jnp.float32)
        if self.problem:
            raise EfdmError(f"{self.problem} Hand them over as NumPy arrays, outside jit, or subtract a point first.")
        points = points - self._offset
        if seam := run.seam:  # the mean lies among the joined points
            points = points.at[..., seam.axis].add(
                -360 * jnp.floor((points[..., seam.axis] + space.mean[seam.axis] - seam.cut) / 360)
            )
        points /= np.where(space.scale > 0, space.scale, 1)
        shifts = [jnp.interp(points[..., axis], *warp) for axis, warp in enumerate(space.warp)]
        return points + jnp.stack(shifts, axis=-1) if shifts else points
