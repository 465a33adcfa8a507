"""How far a stage of training has come at each step. The learning rate and the validations follow that."""

import dataclasses
import math

Knot = tuple[int, int]  # from this step on, the stage is to end at that one
_VALIDATION_SHARE, _FEWEST_VALIDATIONS = 0.05, 4


@dataclasses.dataclass
class Schedule:
    """Progress rises from 0 to 1, evenly between knots. With a time limit, each knot answers a change of speed."""

    knots: list[Knot]

    @property
    def first(self) -> int:
        return self.knots[0][0]

    @property
    def last(self) -> int:
        return self.knots[-1][1]

    def pace(self, step: int) -> tuple[float, float]:
        """(index, steps): where `step` would be in an even stage that is as far on, and goes as fast."""
        end, steps = self.knots[0][1], float(self.knots[0][1] - self.first)
        for at, later_end in self.knots[1:]:
            if at <= step:
                steps, end = steps * (later_end - at) / (end - at), later_end
        return steps - (end - step), steps

    def next_stop(self, step: int, validations: int, cost: int | None) -> tuple[int, bool]:
        """The next step at which the pace changes or the weights are validated, and whether it is the latter.

        If a validation's `cost` in steps is given, a short stage has fewer of them.
        """
        index, steps = self.pace(step)
        affordable = max(_VALIDATION_SHARE * steps / cost, min(_FEWEST_VALIDATIONS, steps / cost)) if cost else steps
        parts = min(validations, max(math.floor(affordable + 1e-6), 1))
        done = math.floor(index / steps * parts + 1e-9)
        due = step + max(math.ceil((done + 1) / parts * steps - index - 1e-6), 1)
        knot = min((at for at, _ in self.knots if at > step), default=due)
        return min(due, knot), due <= knot

    def end_at(self, step: int, last: int) -> None:
        """Forget what was planned from `step` on."""
        self.knots = [*(knot for knot in self.knots if knot[0] < step), (step, last)]
