"""From the events before a period to its `PeriodPrior`."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from efdm_jax.diffusion.counts import CountLaw, widened
from efdm_jax.fitting.clusters import clusters
from efdm_jax.fitting.counts import CountNetwork
from efdm_jax.fitting.influence import Bands, Kernel, Past
from efdm_jax.methods.period_prior import PeriodPrior

TIERS = (160, 64, 32)  # how many Gaussians stand for the events, at each scale from the finest
_MOST_EVENTS = 8192
_PLAIN = ("usual", "widening", "longest_lull", "extent", "scales", "examples", "example_rows")
_LEAST_POOLED = 1e-3  # the share that is left to the pooled density


class Rates(NamedTuple):
    """A first law for the size."""

    kernel: Kernel
    effects: Any  # of the `period_features`, on the log of the rate
    shape: Any  # a shift of the mean of ln(1 + size), and five parts of its variance

    def guess(self, levels: Any, features: Any, xp: Any = np) -> tuple[Any, Any]:
        """The mean of ln(1 + size), and the log of its deviation."""
        rate = self.kernel.rate(levels) * xp.exp(features @ self.effects)
        steady, few, counting = xp.exp(self.shape[1:4])
        variance = steady + few / (1 + rate) + counting * rate / (1 + rate) ** 2 + 1e-4
        variance += features[:, -2:] @ xp.exp(self.shape[4:])
        return xp.log1p(rate) + self.shape[0], xp.log(variance) / 2


@dataclasses.dataclass(frozen=True)
class History:
    bands: Bands
    usual: float  # events in a period
    longest_lull: int  # of quiet periods in training
    extent: np.ndarray  # (2, dim), standardised: events outside it are of another area
    rates: Rates
    sizes: CountNetwork
    widening: float  # of that network's law, as far as later periods ask for it
    places: Kernel
    scales: np.ndarray  # (2, tiers): the share and the deviation of each
    examples: np.ndarray  # the flat priors of some training periods, for `sample`
    example_rows: np.ndarray  # which training sets those are

    def size_law(self, period: int, past: Past, covariates: np.ndarray) -> CountLaw:
        """For each row of the covariates' features."""
        levels = self.bands.levels(past, self.usual)[None]
        features = period_features(self.bands, period, covariates, past.doubts)
        law = self.sizes(size_features(self.rates, levels.repeat(len(features), axis=0), features))
        return widened(law, self.widening)

    def priors(self, period: int, past: Past, covariates: np.ndarray) -> np.ndarray:
        """Flat, for each row of the covariates' features."""
        weights, laws = self.bands.weights(past, self.places), self.size_law(period, past, covariates)
        total = weights.sum()
        share = min(total / (total + self.places.base), 1 - _LEAST_POOLED)
        mass, means, variances = self._gaussians(past.places, weights / (total + 1e-300))
        young = [weights[past.ages <= age].sum() / (total + self.places.base) for age in (1, 7)]
        shared = [share, *young, np.sqrt(mass[-TIERS[-1] :].max() / self.scales[0, -1])]
        priors = (
            PeriodPrior(
                np.array([law[1, 1] - np.log1p(self.usual), law[2, 1] / 2, *shared]),
                *(law, share * mass + 1e-9, means, variances),
            )
            for law in laws
        )
        return np.stack([prior.flat() for prior in priors])

    def _gaussians(self, places: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        if len(weights) > _MOST_EVENTS:  # light events are drawn in proportion, and heavy ones stay as they are
            light = weights < 2 / _MOST_EVENTS
            drawn = np.diff(np.floor(np.cumsum(weights * light) * _MOST_EVENTS / 2 + 0.5), prepend=0)
            weights = np.where(light, drawn * 2 / _MOST_EVENTS, weights)
            places, weights = places[weights > 0], weights[weights > 0] / (weights.sum() + 1e-300)
        found = {len(one[0]): one for one in clusters(places, weights, self.scales[1, 0] / 2)}
        tiers = [
            (share * found[count][0], found[count][1], found[count][2] + deviation**2)
            for count, (share, deviation) in zip(TIERS, self.scales.T, strict=True)
        ]
        return tuple(map(np.concatenate, zip(*tiers, strict=True)))

    def to_arrays(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in _PLAIN} | {"fractions": self.bands.fractions}
        arrays |= {"effects": self.rates.effects, "shape": self.rates.shape}
        for prefix, parts in (("rate", self.rates.kernel), ("place", self.places), ("size", self.sizes)):
            arrays |= {f"{prefix}_{name}": array for name, array in parts._asdict().items()}
        return {f"history_{name}": array for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], options: Any) -> "History":
        """`options` is the `data` section of the config."""

        def read(*names: str, prefix: str = "") -> list[Any]:
            return [arrays[f"history_{prefix}{name}"] for name in names]

        rate, place = (Kernel(*read(*Kernel._fields, prefix=prefix)) for prefix in ("rate_", "place_"))
        return cls(
            bands=Bands(options.history, options.every == "day", *read("fractions")),
            rates=Rates(rate, *read("effects", "shape")),
            sizes=CountNetwork(*read(*CountNetwork._fields, prefix="size_")),
            places=place,
            **dict(zip(_PLAIN, read(*_PLAIN), strict=True)),
        )


def period_features(bands: Bands, periods: Any, covariates: np.ndarray, doubts: np.ndarray) -> np.ndarray:
    """Those of the covariates, the weekday, and `Past.doubts`."""
    weekdays = np.broadcast_to(periods, len(covariates))[:, None] % 7 == np.arange(7 * bands.weekly)
    return np.hstack([covariates, weekdays, np.broadcast_to(doubts, (len(covariates), 2))])


def size_features(rates: Rates, levels: np.ndarray, features: np.ndarray) -> np.ndarray:
    mean, log_deviation = rates.guess(levels, features)
    relative = [np.log1p(one) - mean[:, None] for one in (levels[..., 0], levels @ rates.kernel.terms)]
    return np.column_stack([mean, log_deviation, *relative, features])
