"""The jitted steps of training: the loss, its gradient over all devices, and the update."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from efdm_jax.networks.protocol import Params
from efdm_jax.shapes import Array
from efdm_jax.training.batches import Batches, Picks
from efdm_jax.training.history import RECORDS
from efdm_jax.training.mesh import AXIS, compiled, on_cpu, place, shardings, slots_per_device
from efdm_jax.training.objective import Objective
from efdm_jax.training.optimizers import OPTIMIZERS
from efdm_jax.training.schedule import Schedule

Requests = tuple[bool, bool]  # to stop, and to save
_GROUP, _CPU_GROUP_SLOTS = 16, 2**15
_CPU_ROUND_COST = 400  # in slots
_MEMORY_SHARE = 0.6  # of what is free, for scratch space


class State(NamedTuple):
    """The weights are one flat vector: an optimiser over many small arrays takes as long to compile as the model."""

    weights: Array
    average: Array
    optimizer: optax.OptState


class Outcome(NamedTuple):
    losses: Array  # (group, sets), of which as many rows count as there were steps
    requests: Array  # whether any process made each


class Stepper:
    """One compiled program does a group of steps, or of validation batches: compiling is much of a short run.

    Its place in the schedule is an argument of that program. Each set is worked on in the first of the `buckets` that
    holds it, or alongside larger sets, which changes only the rounding.
    """

    def __init__(self, objective: Objective, batches: Batches, options: Any, buckets: Mapping[int, int]) -> None:
        """`buckets` gives the cost of each number of slots."""
        self._objective, self._options, self._costs = objective, options, dict(sorted(buckets.items(), reverse=True))
        self._shapes, self._structure = jax.tree.flatten(jax.eval_shape(objective.init, jax.random.key(0)))
        self._optimizer = optax.chain(
            optax.clip_by_global_norm(options.clip_norm), OPTIMIZERS[options.optimizer](options, self.params)
        )
        self._whole, self._split = shardings(options.batch_size)
        self._batches, self._each = place(batches, self._whole), options.batch_size // self._split.num_devices
        self._compiled = functools.cache(lambda chunks: compiled(self.traced(chunks).lower()))
        self._shares = -np.diff(np.cumsum(batches.size_law).take(list(self._costs), mode="clip"), append=0)
        whole = max(buckets.values())
        # A CPU's group is a moment's work, and within one line of a short run's log.
        work = self._each * self._shares @ list(self._costs.values())
        brief = min(_CPU_GROUP_SLOTS // work, options.steps // RECORDS if options.steps else _GROUP)
        self.group: int = options.steps_per_dispatch or (int(np.clip(brief, 1, _GROUP)) if on_cpu() else _GROUP)
        room = options.sets_at_once * whole or slots_per_device(self._each * whole, self.bytes_per_slot, _MEMORY_SHARE)
        self.chunks = self._chunks(room)

    def _chunks(self, room: int) -> tuple[int, ...]:
        """How many sets of each bucket a device works on at a time: those of a usual batch, in even rounds."""
        slots, costs = np.array(list(self._costs.items())).T
        # For a lone set XLA's CPU code makes the noise anew at each use. Two are as fast, where the cost is linear.
        fewest = np.where(on_cpu() & (costs == slots) & (not self._options.sets_at_once), min(2, self._each), 1)
        usual = np.ceil(self._shares * self._each - 1e-6).clip(fewest)
        if on_cpu() and len(slots) > 1:  # the count varies, and half of a bucket's last round is wasted
            usual = np.minimum(usual, np.sqrt(2 * usual * _CPU_ROUND_COST / costs).round().clip(fewest))
        rounds = np.ceil(usual / np.maximum(room // costs, fewest))
        return tuple(np.ceil(usual / rounds).astype(int).tolist())

    def init(self, seed: int, params: Params | None = None) -> State:
        """On the host."""
        if params is None:
            # This runs once, so optimising it would cost more than it saves.
            init = jax.jit(self._objective.init, compiler_options={"xla_backend_optimization_level": 0})
            params = init(jax.random.key(seed))
        return jax.device_get(self._fresh(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])))

    def _fresh(self, weights: Any) -> State:
        return State(weights, weights, self._optimizer.init(weights))

    def place(self, state: State) -> State:
        return place(jax.tree.map(np.array, state), self._whole)  # a copy, as a CPU would donate the very array

    def params(self, flat: Any) -> Params:
        """A flat vector as the method's tree of parameters."""
        ends = np.cumsum([math.prod(leaf.shape) for leaf in self._shapes])
        split: Any = np.split if isinstance(flat, np.ndarray) else jnp.split
        pieces = zip(split(flat, ends[:-1]), self._shapes, strict=True)
        return jax.tree.unflatten(self._structure, [piece.reshape(leaf.shape) for piece, leaf in pieces])

    def steps(
        self, state: State, which: range, schedule: Schedule | None, requests: Requests = (False, False)
    ) -> tuple[State, Outcome]:
        """At most a group of steps, at one pace. This returns at once, and `state` cannot be used again."""
        first, pace = (schedule.first, schedule.pace(which.start)) if schedule else (0, (0, 0))
        orders = np.array([which.start, len(which), first, *requests], np.int32), np.array(pace, np.float32)
        each = tuple(np.tile(part, (self._split.num_devices, 1)) for part in orders)
        return self._compiled(self.chunks)(state, self._batches, place(each, self._split))

    def losses(self, state: State, count: int) -> tuple[State, np.ndarray]:
        """(batches, sets) under the averaged weights. Throwing the gradient away is cheaper than compiling again."""
        parts = []
        for start in range(0, count, self.group):
            state, outcome = self.steps(state, range(start, min(start + self.group, count)), None)
            parts.append(outcome.losses)
        return state, np.concatenate(jax.device_get(parts))[:count].astype(float)

    def bytes_per_slot(self, room: int) -> float:
        """Of scratch space, by the compiler's own account of the program for so many slots at a time."""
        chunks = self._chunks(room)
        slots = max(chunk * cost for chunk, cost in zip(chunks, self._costs.values(), strict=True))
        return self._compiled(chunks).memory_analysis().temp_size_in_bytes / slots

    def traced(self, chunks: tuple[int, ...]) -> Any:
        """The program, ready to be lowered."""
        whole, split = self._whole, self._split
        specs = whole.spec, whole.spec, split.spec
        run = functools.partial(self._run_group, chunks)
        each = jax.shard_map(run, mesh=whole.mesh, in_specs=specs, out_specs=whole.spec, check_vma=False)
        weights = jax.ShapeDtypeStruct((sum(leaf.size for leaf in self._shapes),), np.float32)
        orders = tuple(
            jax.ShapeDtypeStruct((split.num_devices, n), kind) for n, kind in ((5, np.int32), (2, np.float32))
        )
        program = jax.jit(each, in_shardings=(whole, whole, split), out_shardings=whole, donate_argnums=0)
        return program.trace(jax.eval_shape(self._fresh, weights), self._batches, orders)

    def _run_group(self, chunks: tuple[int, ...], state: State, batches: Batches, orders: Any) -> tuple[State, Outcome]:
        """As one device sees it. With no schedule, and so no steps, it only validates."""
        (first, count, stage_start), requests, (index, steps) = orders[0][0, :3], orders[0][0, 3:], orders[1][0]
        # The devices take turns along a batch, so each gets large and small sets.
        positions = jax.lax.axis_index(AXIS) + self._split.num_devices * jnp.arange(self._each)

        def step(at: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, losses = carry
            picks = batches.pick(first + at, positions, (steps == 0).astype(jnp.int32))
            gradient, own = self._gradient(chunks, jnp.where(steps > 0, state.weights, state.average), batches, picks)
            update = jax.lax.psum(gradient, AXIS), first + at - stage_start, index + at, steps
            state = jax.lax.cond(steps > 0, self._apply_gradient, lambda state, *_: state, state, *update)
            return state, losses.at[at].set(own)

        start = state, jnp.zeros((self.group, self._each))
        state, losses = step(jnp.int32(0), start) if self.group == 1 else jax.lax.fori_loop(0, count, step, start)
        told = jax.lax.all_gather(jnp.append(losses, requests), AXIS)
        return state, Outcome(told[:, :-2].T.reshape(self.group, -1), told[:, -2:].any(axis=0))

    def _gradient(self, chunks: tuple[int, ...], flat: Array, batches: Batches, picks: Picks) -> tuple[Array, Array]:
        """This device's part of the gradient of the batch's mean, and its sets' losses. Their sizes fall."""

        def add(slots: int, chunk: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            done, gradient, losses = carry
            rows = done + jnp.arange(chunk)
            batch = batches.fetch(jax.tree.map(lambda array: array.take(rows, mode="clip"), picks), slots)

            def share(params: Params) -> tuple[Array, Array]:
                own = self._objective.losses(params, jax.random.key(0), batch)  # the batch's seeds are new each step
                return jnp.where(rows < self._each, own, 0).sum() / self._options.batch_size, own

            more, own = jax.grad(share, has_aux=True)(params)
            return done + chunk, jax.tree.map(jnp.add, gradient, more), losses.at[rows].set(own, mode="drop")

        params = self.params(flat)
        carry: Any = jnp.int32(0), jax.tree.map(jnp.zeros_like, params), jnp.zeros(self._each)
        for (slots, smaller), chunk in zip(itertools.pairwise([*self._costs, -1]), chunks, strict=True):
            more = functools.partial(_unfinished, jnp.sum(picks.size > smaller))
            carry = jax.lax.while_loop(more, functools.partial(add, slots, chunk), carry)
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(carry[1])]), carry[2]

    def _apply_gradient(self, state: State, gradient: Array, done: Array, index: Array, steps: Array) -> State:
        options = self._options
        rate = options.learning_rate * jnp.minimum((index + 1) / (options.warmup * steps + 1), 1 - index / steps)
        direction, optimizer = self._optimizer.update(gradient, state.optimizer)
        weights = state.weights - rate * direction  # type: ignore[operator]
        # The average reaches back over a fixed share of the steps so far, so one setting suits runs of any length.
        average = optax.incremental_update(weights, state.average, 1 / (1 + options.average_span * done))
        return State(weights, average, optimizer)  # type: ignore[arg-type]


def _unfinished(count: Array, carry: tuple[Array, ...]) -> Array:
    return carry[0] < count
