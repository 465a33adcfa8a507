"""A user's formula, fragment and properties: checked, made into a `Request`, and answered."""

import functools
import logging
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from scipy.spatial.distance import cdist, pdist

from efdm_jax.errors import EfdmError, unknown
from efdm_jax.molecules import hydrogens
from efdm_jax.molecules.chemistry import bond_orders, types_of
from efdm_jax.molecules.files import read_fragment
from efdm_jax.molecules.method import Molecular
from efdm_jax.molecules.requests import Request, allowed_by, holding
from efdm_jax.molecules.skeleton import Skeleton
from efdm_jax.networks.protocol import Params
from efdm_jax.runs.run import Run
from efdm_jax.sampling.batches import BatchSampler, typed_key
from efdm_jax.sampling.conditional import ConditionalSampler, Conditioning
from efdm_jax.sets import PointSets
from efdm_jax.shapes import Array
from efdm_jax.tables.attributes import Column
from efdm_jax.tables.samples import Generated
from efdm_jax.training.progress import Progress

log = logging.getLogger(__name__)

_VALENCES = {"H": 1, "C": 4, "N": 3, "O": 2, "F": 1, "Cl": 1, "Br": 1}
_SHORTEST, _LONGEST = 0.6, 6.0  # ångström, between nearest atoms


def answers(run: Run) -> bool:
    return isinstance(run.method, Molecular) and isinstance(run.method.skeleton, Skeleton)


class MoleculeSampler:
    def __init__(self, sampler: BatchSampler) -> None:
        self._sampler, self._run, self._plain = sampler, sampler.run, ConditionalSampler(sampler)

    def generate(self, key: Array, num: int, steps: int | None, conditioning: Conditioning) -> Iterator[Generated]:
        formula, fragment, given = conditioning.formula, conditioning.fragment, conditioning.given
        if (formula is None and fragment is None and not given) or conditioning.reward or conditioning.existence:
            return self._plain.generate(key, num, steps, conditioning)
        if any(one is not None for one in (conditioning.size, conditioning.observed, conditioning.region)):
            raise EfdmError("--size, --observed and --region are for events. Molecules take --formula and --fragment.")
        for name, asked in {
            "formula": formula is not None,
            "fragment": fragment is not None,
            "property": given,
        }.items():
            if asked and not (answers(self._run) and self._run.config.method[f"{name}_share"]):
                raise EfdmError(f"This model has not learned to take a {name}. Train one with --config=molecules.")
        question = _Question(self._run, formula, fragment, given or {})
        return self._answered(typed_key(key), num, self._sampler.checked_steps(steps, num), question)

    def _answered(self, key: Array, num: int, steps: int, question: "_Question") -> Iterator[Generated]:
        sampler, block = self._sampler, self._sampler.block_size

        def inputs(rows: np.ndarray, _: int) -> tuple[Any, ...]:
            return jax.tree.map(lambda part: np.broadcast_to(part, (len(rows), *part.shape)), question.inputs)

        with Progress("Sampling", "set", num) as bar:
            for first in range(0, num, block):
                sizes = np.zeros(min(block, num - first), int)
                sets = sampler.decode(sampler.programs.start(question.task, key, first, steps, sizes, inputs))
                yield Generated.of(list(map(question.in_place, sets)))
                bar.update(len(sizes))


class _Question:
    def __init__(self, run: Run, formula: Any, fragment: Any, given: Mapping[str, Any]) -> None:
        method: Any = run.method
        self._run, self._typing = run, method.skeleton.typing
        request = method.skeleton.open_request()
        self._atoms, self._centre = np.empty((0, 4)), np.zeros(3)
        offsets = np.full((len(request.pinned), hydrogens.most_hydrogens(self._typing.traits), 3), np.nan, np.float32)
        if fragment is not None:
            self._pin(request, offsets, read_fragment(fragment, run.types), method.reach)
        if formula is not None:
            self._fix(request, formula)
        for name, value in given.items():
            self._set_property(request, name, value)
        self.inputs, self.task = (request, offsets), _task(formula is not None, bool(given))

    def _pin(self, request: Request, offsets: np.ndarray, atoms: np.ndarray, reach: float) -> None:
        traits, scale, slots = self._typing.traits, self._run.space.scale, len(request.pinned)
        if len(atoms) > 1 and not _SHORTEST < (gap := pdist(atoms[:, :3]).min()) < _LONGEST:
            raise EfdmError(f"The nearest atoms of the fragment are {gap:.2g} apart. Give 3-D positions in ångström.")
        points, types = (atoms[:, :3] - atoms[:, :3].mean(axis=0)) / scale, atoms[:, 3].astype(int)
        bonds = np.asarray(hydrogens.bonded(PointSets(points, types >= 0, types), reach))
        carriers = np.flatnonzero(~bonds.any(axis=0))
        if (count := len(carriers)) > slots:
            raise EfdmError(f"The fragment has {count} heavy atoms, and this model's molecules at most {slots}.")
        request.allowed[:count] = holding(traits, types[carriers], bonds[carriers].sum(axis=1))
        for slot, carrier in enumerate(carriers):
            if not request.allowed[slot].any():
                raise EfdmError(
                    f"Atom {carrier + 1} of the fragment is {self._run.types[types[carrier]]} with "
                    f"{bonds[carrier].sum()} hydrogen(s), and no training molecule has such an atom."
                )
            offsets[slot, : bonds[carrier].sum()] = points[bonds[carrier]] - points[carrier]
        request.pinned[:count], request.points[:count] = True, points[carriers] - points[carriers].mean(axis=0)
        self._atoms, self._centre = atoms, atoms[carriers, :3].mean(axis=0) - self._run.space.mean
        _check_bonds(atoms, self._run.types)

    def _fix(self, request: Request, text: Any) -> None:
        types, traits, slots = self._run.types, self._typing.traits, len(request.pinned)
        counts = parse_formula(text)
        if strange := [element for element in counts if element not in (types[at] for at in (0, *traits[:, 0]))]:
            raise EfdmError(f"{text} has {', '.join(strange)}, but this model knows only {', '.join(types)}.")
        size = (counts.total() - counts["H"]) or counts["H"]
        if size > slots:
            raise EfdmError(f"{text} has {size:,} heavy atoms, and this model's molecules at most {slots}.")
        request.formula[:] = [size, *(counts[element] for element in types)][: len(request.formula)]
        if extra := Counter(types[int(at)] for at in self._atoms[:, 3]) - counts:
            raise EfdmError(f"The fragment has more {min(extra)} than {text}.")
        request.allowed[:] &= np.asarray(allowed_by(traits, np.arange(slots) < size, request.formula))
        if (self._typing.formulas[:, :-1] == request.formula).all(axis=1).any() and not request.pinned.any():
            return
        known = [Counter(dict(zip(types, row, strict=False))) for row in self._typing.formulas[:, 1:-1]]
        if not _closed_shell(counts) and all(map(_closed_shell, known)):
            raise EfdmError(f"No molecule with the usual valences, as all in training had, has the formula {text}.")
        if not self._hydrogens_fit(request, counts):
            raise EfdmError(f"The atoms that this model knows cannot carry the {counts['H']} hydrogens of {text}.")
        if not request.pinned.any():
            log.warning("No training molecule has the formula %s, so fewer samples will be stable.", text)

    def _hydrogens_fit(self, request: Request, counts: Counter[str]) -> bool:
        traits, types, left = self._typing.traits, self._run.types, +Counter({**counts, "H": 0})
        choices = [traits[allowed[1:]] for allowed in request.allowed[request.pinned]]
        if not left:
            return bool(np.any(traits[:, 0] == hydrogens.HYDROGEN))
        left -= Counter(types[kinds[0, 0]] for kinds in choices if len(kinds))
        choices += [traits[traits[:, 0] == types.index(element)] for element in left.elements()]
        totals = functools.reduce(lambda sums, kinds: {one + n for one in sums for n in kinds[:, 1]}, choices, {0})
        return len(choices) == request.formula[0] and counts["H"] in totals

    def _set_property(self, request: Request, name: str, value: Any) -> None:
        names = self._run.properties
        matches = [name] if name in names else [one for one in names if _plain(one) == _plain(name)]
        if not names:
            raise EfdmError(f"This model knows no properties. Train one on molecules that have the field {name}.")
        if len(matches) != 1:
            raise unknown("property", name, names)
        if not np.isnan(request.properties[at := names.index(matches[0])]):
            raise EfdmError(f"{names[at]} is given twice. Give it one value.")
        number, (low, high) = Column(names[at]).value_of(value), self._typing.quantiles[at, [0, -1]]
        if not low <= np.float32(number) <= high:
            log.warning("%s ran from %g to %g in training, so %g counts as the nearer end.", name, low, high, number)
        request.properties[at] = np.clip(number, low, high)

    def in_place(self, rows: np.ndarray) -> np.ndarray:
        """The fragment's atoms come first, as they were given, and the others lie around them."""
        if not len(self._atoms):
            return rows
        rows = rows + np.append(self._centre, 0)
        return np.vstack([self._atoms, np.delete(rows, cdist(self._atoms, rows).argmin(axis=1), axis=0)])


def parse_formula(text: Any) -> Counter[str]:
    """An element may come more than once, as in CH3OH."""
    plain = str(text).translate(str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789", " "))
    counts: Counter[str] = Counter()
    for element, count in re.findall(r"([A-Z][a-z]?)([0-9]{0,6})", plain):
        counts[element] += int(count or 1)
    if not re.fullmatch(r"([A-Z][a-z]?(0|[1-9][0-9]{0,5})?)+", plain) or not counts.total():
        raise EfdmError(f"A formula is elements and their counts, as in C7H10O2, but this is {text!r}.")
    return +counts


def _closed_shell(counts: Counter[str]) -> bool:
    """Whether bonds can use up all valences and join all atoms. For other elements it is taken that they can."""
    if not (counts := +counts).keys() <= _VALENCES.keys():
        return True
    total = sum(_VALENCES[element] * count for element, count in counts.items())
    return total % 2 == 0 and total >= 2 * max(counts.total() - 1, *map(_VALENCES.__getitem__, counts))


def _check_bonds(atoms: np.ndarray, types: tuple[str, ...]) -> None:
    neighbours = (bond_orders(atoms, types) > 0).sum(axis=1)
    for at, (type_, count) in enumerate(zip(types_of(atoms), neighbours, strict=True)):
        if count > _VALENCES.get(types[type_], 8) + (types[type_] == "N"):
            raise EfdmError(
                f"Atom {at + 1} of the fragment is {types[type_]} with {count} neighbours, which is too many."
            )
    if (atoms[:, 3] == hydrogens.HYDROGEN).any():
        log.info("The fragment's hydrogens stay too. Leave out those in whose place it should grow.")


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold().replace("z", "s")


@functools.cache
def _task(exact: bool, guided: bool) -> Any:
    def task(run: Run, params: Params, key: Array, steps: int, _: int, request: Request, offsets: Array) -> PointSets:
        method: Any = run.method
        skeleton_key, hydrogen_key = jax.random.split(key)
        skeleton = method.skeleton.answer(params["skeleton"], skeleton_key, steps, request, exact, guided).set
        return method.with_hydrogens(params, hydrogen_key, skeleton, offsets)

    return task
