"""The jitted steps of training: the loss, its gradient over all devices, and the update."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from efdm_jax.networks.protocol import Params
from efdm_jax.passes import peak_bytes
from efdm_jax.shapes import Array
from efdm_jax.training.batches import Batches, Picks
from efdm_jax.training.capacity import MEASURED_SETS, capacity
from efdm_jax.training.history import RECORDS
from efdm_jax.training.hosts import from_first
from efdm_jax.training.mesh import AXIS, compiled, on_each_device, place, shardings
from efdm_jax.training.objective import Objective
from efdm_jax.training.optimizers import OPTIMIZERS
from efdm_jax.training.schedule import Schedule

Requests = tuple[bool, bool]  # to stop, and to save
_GROUP, _CPU_GROUP_SLOTS = 16, 2**15
_CPU_ROUND_COST = 400  # in slots


class State(NamedTuple):
    """The weights are one flat vector: an optimiser over many small arrays takes as long to compile as the model."""

    weights: Array
    average: Array
    optimizer: optax.OptState


class Outcome(NamedTuple):
    losses: Array  # (group, sets), of which as many rows count as there were steps
    requests: Array  # whether any process made each


class Rounds(NamedTuple):
    """How a device works through those sets of a batch that go in one bucket."""

    slots: int
    sets: int  # at a time
    times: int | None  # or as many as the batch turns out to need


class Stepper:
    """One compiled program does a group of steps, or of validation batches: compiling is much of a short run.

    Its place in the schedule is an argument of that program. Each set is worked on in the first of the `buckets` that
    holds it, or alongside larger sets, which changes only the rounding.

    A CPU skips what a batch does not need. An accelerator would have to wait for the host at each such choice, so its
    program always takes the same course: it allows for the largest sets that can come, and drops unwanted updates.
    """

    def __init__(
        self, objective: Objective, batches: Batches, options: Any, buckets: Mapping[int, int], brief: bool = False
    ) -> None:
        """`buckets` gives the cost of each number of slots. In a `brief` run, compiling counts for more than speed."""
        self._brief = brief
        self._objective, self._options, self._costs = objective, options, dict(sorted(buckets.items(), reverse=True))
        self._shapes, self._structure = jax.tree.flatten(jax.eval_shape(objective.init, jax.random.key(0)))
        self._optimizer = optax.chain(
            optax.clip_by_global_norm(options.clip_norm), OPTIMIZERS.find(options.optimizer)(options, self.params)
        )
        self._whole, self._split = shardings(options.batch_size)
        self._batches, self._each = place(batches, self._whole), options.batch_size // self._split.num_devices
        self._capacity = capacity()
        plan = self._fixed_plan if self._capacity.accelerator else self._cpu_plan
        self.rounds, group = from_first(lambda: plan(batches))
        self.group: int = options.steps_per_dispatch or group

    def _cpu_plan(self, batches: Batches) -> tuple[list[Rounds], int]:
        """The sets that a usual batch has of each bucket, in even rounds; and a moment's steps."""
        options, (slots, costs) = self._options, np.array(list(self._costs.items())).T
        shares = -np.diff(np.cumsum(batches.size_law).take(slots, mode="clip"), append=0)
        room = options.sets_at_once * costs[0] or min(self._capacity.cached_slots, self._each * costs[0])
        # For a lone set XLA's CPU code makes the noise anew at each use. Two are as fast, where the cost is linear.
        fewest = np.where((costs == slots) & (not options.sets_at_once), min(2, self._each), 1)
        usual = np.ceil(shares * self._each - 1e-6).clip(fewest)
        if len(slots) > 1:  # the count varies, and half of a bucket's last round is wasted
            usual = np.minimum(usual, np.sqrt(2 * usual * _CPU_ROUND_COST / costs).round().clip(fewest))
        sets = np.ceil(usual / np.ceil(usual / np.maximum(room // costs, fewest)))
        # A group stays within one line of a short run's log.
        brief = min(
            _CPU_GROUP_SLOTS // (self._each * shares @ costs), options.steps // RECORDS if options.steps else _GROUP
        )
        return [Rounds(int(one), int(n), None) for one, n in zip(slots, sets, strict=True)], int(
            np.clip(brief, 1, _GROUP)
        )

    def _fixed_plan(self, batches: Batches) -> tuple[list[Rounds], int]:
        """As few rounds as the memory allows."""
        largest, plan, done = batches.largest[:: self._split.num_devices], [], 0
        for slots, smaller in itertools.pairwise([*self._costs, -1]):
            if (sets := int(np.sum(largest > smaller)) - done) > 0:
                most = self._options.sets_at_once or self._capacity.sets_in_a_gradient(self._bytes(slots), slots)
                count = math.ceil(sets / most)
                plan.append(Rounds(slots, math.ceil(sets / count), count))
                done += plan[-1].sets * count
        return plan, min(_GROUP, self._options.steps or _GROUP)

    def _bytes(self, slots: int) -> float:
        """Of one set's gradient."""

        def gradient(params: Params, batches: Batches) -> Params:
            batch = batches.fetch(batches.pick(0, jnp.zeros(MEASURED_SETS, int)), slots)
            return jax.grad(self._objective.loss)(params, jax.random.key(0), batch)

        return peak_bytes(gradient, jax.tree.unflatten(self._structure, self._shapes), self._batches) / MEASURED_SETS

    @functools.cached_property
    def program(self) -> Any:
        return compiled(self.traced().lower(), self._brief)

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
        return self.program(state, self._batches, place(each, self._split))

    def losses(self, state: State, count: int) -> tuple[State, np.ndarray]:
        """(batches, sets) under the averaged weights. Throwing the gradient away is cheaper than compiling again."""
        parts = []
        for start in range(0, count, self.group):
            state, outcome = self.steps(state, range(start, min(start + self.group, count)), None)
            parts.append(outcome.losses)
        return state, np.concatenate(jax.device_get(parts))[:count].astype(float)

    def traced(self) -> Any:
        """The program, ready to be lowered."""
        whole, split = self._whole, self._split
        specs = whole.spec, whole.spec, split.spec
        each = on_each_device(self._run_group, whole.mesh, specs, whole.spec)
        weights = jax.ShapeDtypeStruct((sum(leaf.size for leaf in self._shapes),), np.float32)
        orders = tuple(
            jax.ShapeDtypeStruct((split.num_devices, n), kind) for n, kind in ((5, np.int32), (2, np.float32))
        )
        program = jax.jit(each, in_shardings=(whole, whole, split), out_shardings=whole, donate_argnums=0)
        return program.trace(jax.eval_shape(self._fresh, weights), self._batches, orders)

    def _run_group(self, state: State, batches: Batches, orders: Any) -> tuple[State, Outcome]:
        """As one device sees it. With no schedule, and so no steps, it only validates."""
        (first, count, stage_start), requests, (index, steps) = orders[0][0, :3], orders[0][0, 3:], orders[1][0]
        # The devices take turns along a batch, so each gets large and small sets.
        positions = jax.lax.axis_index(AXIS) + self._split.num_devices * jnp.arange(self._each)

        def step(at: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, losses = carry
            picks = batches.pick(first + at, positions, (steps == 0).astype(jnp.int32))
            gradient, own = self._gradient(jnp.where(steps > 0, state.weights, state.average), batches, picks)
            update = jax.lax.psum(gradient, AXIS), first + at - stage_start, index + at, steps
            if self._capacity.accelerator:
                wanted = functools.partial(jnp.where, (steps > 0) & (at < count))
                state = jax.tree.map(wanted, self._apply_gradient(state, *update), state)
            else:
                state = jax.lax.cond(steps > 0, self._apply_gradient, lambda state, *_: state, state, *update)
            return state, losses.at[at].set(own)

        start = state, jnp.zeros((self.group, self._each))
        end = self.group if self._capacity.accelerator else count
        state, losses = step(jnp.int32(0), start) if self.group == 1 else jax.lax.fori_loop(0, end, step, start)
        told = jax.lax.all_gather(jnp.append(losses, requests), AXIS)
        return state, Outcome(told[:, :-2].T.reshape(self.group, -1), told[:, -2:].any(axis=0))

    def _gradient(self, flat: Array, batches: Batches, picks: Picks) -> tuple[Array, Array]:
        """This device's part of the gradient of the batch's mean, and its sets' losses."""
        key = jax.random.key(0)  # the batch's seeds are new in each step
        picks, order = batches.by_need(picks, key)

        def add(slots: int, chunk: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            done, gradient, losses = carry
            rows = done + jnp.arange(chunk)
            batch = batches.fetch(jax.tree.map(lambda array: array.take(rows, mode="clip"), picks), slots)

            def share(params: Params) -> tuple[Array, Array]:
                own = self._objective.losses(params, key, batch)
                return jnp.where(rows < self._each, own, 0).sum() / self._options.batch_size, own

            more, own = jax.grad(share, has_aux=True)(params)
            return done + chunk, jax.tree.map(jnp.add, gradient, more), losses.at[rows].set(own, mode="drop")

        params = self.params(flat)
        carry: Any = jnp.int32(0), jax.tree.map(jnp.zeros_like, params), jnp.zeros(self._each)
        for (slots, sets, count), smaller in zip(
            self.rounds, [*(one.slots for one in self.rounds[1:]), -1], strict=True
        ):
            one_round = functools.partial(add, slots, sets)
            if count is None:
                carry = jax.lax.while_loop(
                    functools.partial(_unfinished, jnp.sum(picks.size > smaller)), one_round, carry
                )
            else:
                carry = _repeated(one_round, count, carry)
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(carry[1])]), carry[2][jnp.argsort(order)]

    def _apply_gradient(self, state: State, gradient: Array, done: Array, index: Array, steps: Array) -> State:
        options = self._options
        rate = options.learning_rate * jnp.minimum((index + 1) / (options.warmup * steps + 1), 1 - index / steps)
        direction, optimizer = self._optimizer.update(gradient, state.optimizer)
        weights = state.weights - rate * direction  # type: ignore[operator]
        # The average reaches back over a fixed share of the steps so far, so one setting suits runs of any length.
        average = optax.incremental_update(weights, state.average, 1 / (1 + options.average_span * done))
        return State(weights, average, optimizer)  # type: ignore[arg-type]


def _repeated(work: Callable[[Any], Any], count: int, carry: Any) -> Any:
    return work(carry) if count == 1 else jax.lax.fori_loop(0, count, lambda _, carry: work(carry), carry)


def _unfinished(count: Array, carry: tuple[Array, ...]) -> Array:
    return carry[0] < count
