"""A formula, a fragment and properties."""

import dataclasses
import itertools
from collections import Counter

import jax
import numpy as np
import pytest
from rdkit import Chem
from scipy.spatial.transform import Rotation
from scipy.special import softmax

import efdm_jax
from efdm_jax import EfdmError, PointSets
from efdm_jax.molecules import outside, requests
from efdm_jax.molecules.files import read_molecules
from efdm_jax.molecules.steering import steered
from efdm_jax.networks.pairwise import Features, Hints, Pairwise
from efdm_jax.runs.storage import RunDirectory
from tests import SAVED
from tests.molecules.examples import as_rows

KEY = jax.random.key(0)
ELEMENTS = ("H", "C", "N", "O", "F")
TRAITS = np.array([[1, 0], [1, 1], [1, 2], [1, 3], [2, 0], [2, 1]])
CARBONYL = ["C", "O", "H"], np.array([[100, 0, 0], [101.21, 0, 0], [99.45, 0.95, 0]])


@pytest.fixture(scope="module")
def model():
    return efdm_jax.load(SAVED / "v3-molecules")


def test_classes_are_drawn_given_the_number_of_hydrogens(rng):
    logits = np.where(np.arange(7) == 0, requests.NEVER, rng.normal(size=(3, 7))).astype(np.float32)
    formula = np.array([3, 4, 3, 0], np.float32)
    draw = jax.jit(jax.vmap(lambda key: requests.with_formula(key, logits, TRAITS, formula)))
    drawn = Counter(map(tuple, np.asarray(draw(jax.random.split(KEY, 8000))).tolist()))
    ways = [way for way in itertools.product(range(1, 5), repeat=3) if sum(way) == 7]
    assert set(drawn) <= set(ways)
    exact = softmax([logits[range(3), way].sum() for way in ways])
    np.testing.assert_allclose([drawn[way] / 8000 for way in ways], exact, atol=0.02)


def test_a_training_request_is_met_by_its_molecule():
    chain = np.arange(6.0)[:, None] * np.array([1, 0, 0])
    clean = PointSets(chain, np.arange(6) < 5, np.array([3, 2, 4, 1, 5, 0]), covariates=np.array([1.0, 2.0]))
    draw = jax.vmap(lambda key: requests.random_request(key, clean, TRAITS, 1.0, (0.8, 0.5, 0.5)))
    asked = jax.device_get(jax.jit(draw)(jax.random.split(KEY, 500)))
    assert asked.allowed[:, range(6), [4, 3, 5, 2, 6, 0]].all()
    assert set(map(tuple, asked.formula.tolist())) == {(0, 0, 0, 0), (5, 7, 3, 2)}
    assert set(asked.pinned.sum(axis=1)) == set(range(6))
    assert not asked.pinned[:, 5].any()
    assert np.mean((np.diff(asked.pinned * 1, prepend=0) == 1).sum(axis=1) <= 1) > 0.9  # in one piece
    np.testing.assert_allclose(asked.points.sum(axis=1), 0, atol=1e-5)


def test_the_network_turns_with_the_points_and_leaves_pinned_ones(rng):
    network, turn = Pairwise(8, 8, 4, 2, 4, 2), -Rotation.random(rng=rng).as_matrix()
    last = Features(*(rng.normal(size=part.shape) for part in network.blank(5, 3)))
    points, beliefs, pinned = rng.normal(size=(5, 3)), rng.dirichlet(np.ones(4), 5), np.eye(5)[0]

    def inputs(turn, shift):
        hints = Hints(np.ones(3), pinned, last._replace(points=last.points @ turn), np.ones(5))
        return points @ turn + shift, beliefs, 1.0, 0.5, hints

    shapes = jax.eval_shape(network.init, KEY, *inputs(np.eye(3), 0))
    params, apply = jax.tree.map(lambda leaf: rng.normal(0, 0.3, leaf.shape), shapes), jax.jit(network.apply)
    (plain, logits), (turned, same) = apply(params, *inputs(np.eye(3), 0)), apply(params, *inputs(turn, 2))
    np.testing.assert_allclose(turned.points, plain.points @ turn + 2, atol=1e-3)
    np.testing.assert_allclose(same, logits, atol=1e-3)
    assert (np.abs(plain.points - points).max(axis=1) > 1e-4).tolist() == [False] + [True] * 4


@pytest.mark.parametrize("target", [-3.0, 0.5])
def test_steering_nears_the_target_and_does_not_pass_it(rng, target):
    slopes, worths, logits = rng.normal(size=(4, 3)), rng.normal(0, 2, (4, 5)), rng.normal(size=(4, 5))

    def misses(points, nudge):
        return ((slopes * points).sum() + (worths * nudge).sum() - target)[None], None

    def share_left(gain):
        (moved, lifted), _ = steered(misses, np.zeros((4, 3)), logits, 4.0, gain)
        return misses(moved, softmax(logits + lifted, axis=1) - softmax(logits, axis=1))[0][0] / -target

    none, some, most = map(share_left, (0.0, 0.1, 1e6))
    assert none == pytest.approx(1, abs=1e-5)
    assert -0.05 < most < 0.2 < some < 0.9


def test_hydrogens_stay_by_their_atom_when_their_network_overshoots():
    trained = RunDirectory(SAVED / "v3-molecules").read_trained(with_data=False)
    method, params = trained.run.method, jax.tree.map(np.array, trained.params)
    params["riders"]["params"]["stretch_0_out"]["bias"] += 1e4
    slots, richest = method.skeleton.slots, method.skeleton.typing.traits[:, 1].argmax()
    skeleton = PointSets(np.zeros((slots, 3)), np.arange(slots) == 0, np.full(slots, richest))
    atoms = jax.jit(method.with_hydrogens)(params, KEY, skeleton)
    assert np.linalg.norm(atoms.points[atoms.mask], axis=1).max() == pytest.approx(method.reach, rel=0.05)


def test_only_a_sample_with_a_formula_is_cooled_and_stirred():
    trained = RunDirectory(SAVED / "v3-molecules").read_trained(with_data=False)
    skeleton = trained.run.method.skeleton

    @jax.jit
    def points(temperature, class_churn, formula):
        request = skeleton.open_request()._replace(formula=formula)
        cooled = dataclasses.replace(skeleton, temperature=temperature, class_churn=class_churn)
        return cooled.answer(trained.params["skeleton"], KEY, 4, request).set.points

    formula = np.float32(skeleton.typing.formulas[0, :-1])
    assert np.array_equal(points(0.5, 8.0, 0 * formula), points(1.0, 1.0, 0 * formula))
    assert not np.allclose(points(0.5, 1.0, formula), points(1.0, 1.0, formula), rtol=0.1)
    assert not np.array_equal(points(1.0, 8.0, formula), points(1.0, 1.0, formula))


def test_every_sample_has_the_formula_and_the_fragment(model, efdm, table, tmp_path):
    atoms = model.sample(KEY, 30, formula="CH3CHO", fragment=CARBONYL, given={"Weight": 44})
    for points, types in zip(atoms.to_list(), atoms.types[atoms.mask].reshape(30, 7), strict=True):
        symbols = [model.types[index] for index in types]
        assert (symbols[:3], Counter(symbols)) == (CARBONYL[0], {"C": 2, "H": 4, "O": 1})
        assert np.array_equal(points[:3], CARBONYL[1])
        assert np.abs(points - points[0]).max() < 10

    fragment = table("3\n\nC 100 0 0\nO 101.21 0 0\nH 99.45 0.95 0\n", "part.xyz")
    flags = f"--fragment={fragment}", "--formula=C2H4O", "--given=weight=44", f"--out={tmp_path}/out.xyz"
    assert efdm("sample", f"--workdir={SAVED / 'v3-molecules'}", "--num=30", *flags)[0] == 0
    written = np.loadtxt([line for line in (tmp_path / "out.xyz").open() if "." in line], usecols=(1, 2, 3))
    np.testing.assert_allclose(written, atoms.points[atoms.mask], atol=1e-4)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"formula": "c2h6"}, "elements and their counts"),
        ({"formula": "CH3Br"}, "knows only"),
        ({"formula": "C20H42"}, "20 heavy atoms"),
        ({"formula": "C2H5"}, "usual valences"),
        ({"formula": "C2H8"}, "usual valences"),
        ({"formula": "H2"}, "cannot carry"),
        ({"formula": "C2H6", "fragment": CARBONYL}, "more O than"),
        ({"fragment": (["C", "Si"], np.eye(2, 3))}, "has Si"),
        ({"fragment": (["C"] * 9, np.arange(27).reshape(9, 3) / 3)}, "9 heavy atoms"),
        ({"fragment": (["C", "C"], np.zeros((2, 3)))}, "0 apart"),
        ({"fragment": (["O", "C", "C", "C"], 1.4 * np.eye(4, 3, -1))}, "3 neighbours"),
        ({"fragment": np.zeros((4, 3))}, "(?i)fragment"),
        ({"fragment": "absent.sdf"}, "absent.sdf"),
        ({"given": {"wieght": 1}}, "Did you mean 'weight'"),
        ({"given": {"weight": "much"}}, "much"),
        ({"formula": "CH4", "size": 5}, "are for events"),
    ],
)
def test_what_the_model_cannot_hold_is_refused(model, question, message):
    with pytest.raises(EfdmError, match=message):
        model.sample(KEY, 1, **question)


def test_other_models_say_that_they_take_no_formula():
    for name, message in (("v1-molecules", "has not learned to take a formula"), ("v1-default", "is of events")):
        with pytest.raises(EfdmError, match=message):
            efdm_jax.load(SAVED / name).sample(KEY, 1, formula="CH4")


def test_numeric_fields_are_properties(table):
    comments = 'name="a b" logP=1.5 energy=-2e1', "name=c logP=n/a energy='3'", "logP=2.5 energy=4 same=1"
    path = table("".join(f"2\n{comment}\nH 0 0 0\nF 0.92 0 0\n" for comment in comments), "a.xyz")
    found = read_molecules([path])
    assert [column.name for column in found.covariates] == ["logP", "energy"]
    np.testing.assert_array_equal(found.settings, [[1.5, -20], [np.nan, 3], [2.5, 4]])
    for name, message in (("name", "line 1 has 'a b'"), ("logp", "Did you mean 'logP'"), ("same", "does not vary")):
        with pytest.raises(EfdmError, match=message):
            read_molecules([path], fields=[name])

    block = Chem.MolToMolBlock(Chem.MolFromXYZBlock("2\n\nH 0 0 0\nF 0.5 0.5 0.6\n"))
    records = (f"{block}>  <pK a>  (1) \n{value}\n\n> <note>\ntwo\nlines\n\n$$$$\n" for value in (3, 4.5))
    assert read_molecules([table("".join(records), "a.sdf")], fields=["pK a"]).settings.tolist() == [[3], [4.5]]


def test_posebusters_finds_no_bond_across_a_strained_ring():
    pytest.importorskip("posebusters")
    assert outside.passes_posebusters([as_rows("C1C2CC1C2", ELEMENTS)], ELEMENTS) == [True]


def test_the_outside_checks_tell_a_molecule_from_a_bent_one():
    pytest.importorskip("posebusters")
    pytest.importorskip("tblite")
    good = as_rows("CCO", ELEMENTS)
    squashed = good * [0.6, 0.6, 0.6, 1]
    assert outside.passes_posebusters([good, squashed, good[:-1], good[:0]], ELEMENTS) == [True, False, False, False]
    assert outside.relaxation_gain(good, ELEMENTS) < 10 < outside.relaxation_gain(good * [0.9, 0.9, 0.9, 1], ELEMENTS)
    assert outside.dipole(as_rows("O", ELEMENTS), ELEMENTS) == pytest.approx(
        2.28, abs=0.15
    )  # the gas has 1.85, and xTB overshoots
    assert outside.dipole(as_rows("C", ELEMENTS), ELEMENTS) < 0.1
