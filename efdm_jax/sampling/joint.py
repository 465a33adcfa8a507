"""The tasks in which existence diffuses, so that a set's size is free to change: sampling, steering and editing."""

import dataclasses
import inspect
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp

from efdm_jax import field
from efdm_jax.errors import EfdmError
from efdm_jax.field.steering import Reward
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.units import Units
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array

PARTICLES, _STEERED_STEPS = 16, 32


def jointly(run: Run, params: Params, key: Array, steps: int, slots: int, features: Array, room: Array) -> PointSets:
    method, params = run.given(params, features)
    denoise, process = method.joint(params, room)
    return method.settled(key, *field.sample(denoise, key, slots, run.channels, steps=steps, process=process))


@dataclasses.dataclass(frozen=True)
class Steering:
    """With a reward, all slots are open."""

    reward: Reward | None = None  # in the data's units
    particles: int = PARTICLES

    @property
    def copies(self) -> int:
        return 2 * self.particles if self.reward else 1

    def steps(self, asked: int | None) -> int | None:
        return _STEERED_STEPS if self.reward and asked is None else asked

    def check(self, run: Run) -> None:
        if not isinstance(self.particles, int) or self.particles < 1:
            raise EfdmError(f"particles must be a whole number, 1 or more, but is {self.particles!r}.")
        if self.reward is None:
            return
        try:
            slots = run.summary.slots
            value = jax.eval_shape(partial(self._rewarded, run), jnp.zeros((slots, run.channels)), jnp.zeros(slots))
        except (TypeError, IndexError, KeyError) as error:
            raise EfdmError(
                f"A reward is a JAX function of points (slots, dim), presence (slots,) and any marks by name: {error!r}"
            ) from error
        if getattr(value, "shape", None) != ():
            raise EfdmError(f"A reward must give one number for a set, but gives {value}.")

    def _rewarded(self, run: Run, state: Array, presence: Array) -> Any:
        reward, units = cast(Any, self.reward), Units(run)
        named = {"marks": units.marks(state)} if "marks" in inspect.signature(reward).parameters else {}
        return reward(units.to_data(state), presence, **named)

    def options(self, run: Run, steps: int) -> dict[str, Any]:
        def reward(points: Array, presence: Array) -> Array:
            return jnp.asarray(self._rewarded(run, points, presence), jnp.float32)

        return {"steps": steps, "reward": self.reward and reward, "particles": self.particles}


@dataclasses.dataclass(frozen=True)
class Steered(Steering):
    sized: bool = False

    def __call__(self, run: Run, params: Params, key: Array, steps: int, slots: int, *inputs: Array) -> PointSets:
        (features, size), options = inputs, self.options(run, steps)
        method, params = run.given(params, features)
        if self.sized:
            denoise, process, options["size"] = method.denoiser(params), method.process, size
        else:
            denoise, process = method.joint(params, slots, 1.0)
        return method.settled(key, *field.sample(denoise, key, slots, run.channels, process=process, **options))


@dataclasses.dataclass(frozen=True)
class Edited(Steering):
    def __call__(self, run: Run, params: Params, key: Array, steps: int, slots: int, *inputs: Any) -> PointSets:
        features, old, strength, room, opening = inputs
        method, params = run.given(params, features)
        denoise, process = method.joint(params, room, opening)
        points, options = method.slots_of(old), self.options(run, steps)
        edited = field.edit(denoise, key, points, old.mask, strength, process=process, **options)
        return method.settled(key, *edited)
