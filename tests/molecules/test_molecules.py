"""The methods for molecules, and their commands."""

import json

import jax
import numpy as np
import pytest
from rdkit import Chem

import efdm_jax
from efdm_jax.configs import find_config, settings
from efdm_jax.data.split import split_collection
from efdm_jax.molecules import hydrogens, qm9
from efdm_jax.molecules.chemistry import chemistry
from efdm_jax.molecules.files import read_molecules
from efdm_jax.molecules.planning import plan_molecules, skeleton_typing
from efdm_jax.sets import typed_sets
from tests.molecules.examples import SMILES, as_rows, write_sdf

KEY, LEVELS = jax.random.key(0), np.array([10.0, -10.0])
ELEMENTS = ("H", "C", "N", "O", "F", "S", "Cl")
TINY = {"network.width": 16, "network.hidden": 16, "network.pair_width": 8, "network.depth": 1}
TINY |= {"method.rider_depth": 1, "train.batch_size": 8, "train.validation_sets": 8, "sample.steps": 8}


@pytest.fixture(scope="module")
def sdf(tmp_path_factory):
    return write_sdf(tmp_path_factory.mktemp("molecules") / "mine.sdf", SMILES * 4)


def planned(spec, sdf, overrides=()):
    config, found = find_config(spec), read_molecules([str(sdf)])
    settings.override(config, dict(overrides))
    return plan_molecules(config, found, split_collection(found, config.data))


def test_folding_hydrogens_loses_no_atom(rng):
    molecules = [rng.permutation(as_rows(smiles, ELEMENTS)) for smiles in (*SMILES, "[H][H]", "ClCl")]
    molecules.append(np.vstack([molecules[0], [5, 0, 0, 0]]))  # a hydrogen far from its molecule
    typing = skeleton_typing(molecules, [], 9, reach=1.7)
    assert {(0, 0), (1, 4), (1, 0), (3, 2)} <= set(map(tuple, typing.traits.tolist()))
    slots = len(typing.size_law) - 1
    assert slots == 4

    there_and_back = jax.vmap(
        lambda atoms: hydrogens.unfold(hydrogens.fold(atoms, 1.7, typing.traits, slots), typing.traits)
    )
    back = jax.device_get(jax.jit(there_and_back)(typed_sets(molecules, 9)))
    for molecule, points, mask, types in zip(molecules, back.points, back.mask, back.types, strict=True):
        rows = np.column_stack([points, types])[mask]
        assert len(rows) == len(molecule)
        assert np.abs(rows[:, None] - molecule).max(axis=-1).min(axis=0).max() < 1e-5


def test_the_papers_network_has_the_papers_size(tmp_path):
    """The authors' code has an EGNN of the size that their table gives for TDDM's. Our FDDM is 3% above its row."""
    sdf = write_sdf(tmp_path / "a.sdf", ["CCCCCCCCC", "NO", "CF"] * 5)
    for spec, published, within in (("qm9:paper", 7_327_554, 0.02), ("qm9:fddm,paper", 5_490_440, 0.04)):
        run = planned(spec, sdf)
        assert run.summary.slots == 29
        weights = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(run.method.init, KEY)))
        assert weights == pytest.approx(published, rel=within)


def test_tddm_on_skeletons_deletes_atoms_and_is_never_another_method(sdf):
    method = planned("molecules:tddm", sdf, TINY).method
    ethanol = jax.tree.map(lambda part: part[0], typed_sets([as_rows("CCO", ELEMENTS)]))
    frames = jax.jit(jax.vmap(method.forward, (0, None, None)))(jax.random.split(KEY, 64), ethanol, LEVELS)
    np.testing.assert_allclose(frames.existence.sum(axis=2).mean(axis=0), [3, 1], atol=0.5)
    with pytest.raises(efdm_jax.EfdmError, match="built-in network"):
        _ = planned("molecules:tddm", sdf, {"method.requests": False}).method


def test_tddm_keeps_a_molecule_centred_and_ignores_where_it_lies(sdf):
    method = planned("molecules:tddm,paper", sdf, {"network.width": 8, "network.hidden": 8, "network.depth": 1}).method
    params = jax.jit(method.init)(KEY)
    sets = jax.jit(jax.vmap(lambda key: method.sample(params, key, 50).set))(jax.random.split(KEY, 4))
    assert sets.sizes.max() > 1
    for points in sets.to_list():
        np.testing.assert_allclose(points.mean(axis=0), 0, atol=1e-4 * np.abs(points).max())

    ethanol = as_rows("CCO", ELEMENTS)
    both = typed_sets([ethanol, ethanol + np.array([3, 0, -1, 0])])
    here, there = jax.jit(jax.vmap(method.loss, (None, None, 0, None)))(params, KEY, both, 0.15)
    np.testing.assert_allclose(here, there, rtol=1e-4)


@pytest.mark.slow
def test_from_an_sdf_file_to_samples_a_report_and_more_training(efdm, sdf, tmp_path):
    run, flags = tmp_path / "<run>", [f"--config.{key}={value}" for key, value in TINY.items()]
    flags += ["--config=molecules", f"--data={sdf}"]
    assert json.loads(efdm("inspect", *flags)[1])["types"]["Cl"] == 4
    assert efdm("train", f"--workdir={run}", "--steps=200", *flags)[0] == 0
    losses = [json.loads(line).get("validation_loss") for line in (run / "log.jsonl").read_text().splitlines()]
    first, *_, last = filter(None, losses)
    assert last < first

    assert efdm("sample", f"--workdir={run}", "--num=20", f"--out={tmp_path}/new.sdf")[0] == 0
    mols = list(Chem.SDMolSupplier(str(tmp_path / "new.sdf"), removeHs=False))
    assert [mol.GetNumAtoms() for mol in mols] == efdm_jax.load(run).sample(KEY, 20).sizes.tolist()
    assert "ends in .sdf or .xyz" in efdm("sample", f"--workdir={run}", f"--out={tmp_path}/new.csv")[2]

    assert efdm("evaluate", f"--workdir={run}", f"--samples={sdf}")[0] == 0
    scores = json.loads((run / "metrics.json").read_text())["rows"][0]["mean"]
    assert (scores["molecule_stability"], scores["uniqueness"]) == (1, 0.25)
    assert "Molecules of &lt;run&gt;" in (run / "report.html").read_text()
    assert efdm("compare", run, f"--out={tmp_path}/both", "--num=20")[0] == 0
    assert (tmp_path / "both/comparison.csv").read_text().startswith("method,atom_stability,")

    further = [f"--config.train.start_from={run}", f"--workdir={tmp_path}/further", "--steps=1"]
    assert "do not fit" in efdm("train", *further, *flags, "--config.network.width=12")[2]
    assert efdm("train", *further, *flags)[0] == 0
    assert json.loads((tmp_path / "further/log.jsonl").read_text())["validation_loss"] < (first + last) / 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --workdir={tmp} --config=molecules", "No molecules were given"),
        ("train --workdir={tmp} --config=molecules --data={sdf} --keep=0.5", "take atoms out"),
        ("train --workdir={tmp} --config=molecules --data={sdf} --set=a", "--set is for tables"),
        ("train --workdir={tmp} --config=molecules --data={sdf} --config.data.slots=5", "9 atoms does not fit"),
        ("train --workdir={tmp} --data={sdf}", "--config=molecules"),
        ("sample --out={tmp}/a.sdf", "either --workdir"),
        ("sample --out={tmp}/a.sdf --pretrained=qm8", "Did you mean 'qm9'"),
    ],
)
def test_mistakes_are_named(efdm, sdf, tmp_path, arguments, message):
    code, _, error = efdm(*arguments.format(tmp=tmp_path, sdf=sdf).split())
    assert code == 1
    assert message in error


def test_typed_sets_with_symbols_are_the_molecules_of_a_file(sdf):
    backwards = ELEMENTS[::-1]
    atoms = typed_sets([as_rows(smiles, backwards) for smiles in SMILES * 4])
    ours = efdm_jax.prepare(atoms, types=backwards, config="molecules", overrides=TINY).batch(0).standardised
    theirs = efdm_jax.prepare(config="molecules", overrides=TINY | {"data.files": (str(sdf),)}).batch(0).standardised
    np.testing.assert_array_equal(ours.types, theirs.types)
    np.testing.assert_allclose(ours.points, theirs.points, atol=1e-3)
    with pytest.raises(efdm_jax.EfdmError, match="`types` names them"):
        efdm_jax.prepare(atoms, config="molecules")


def test_qm9_is_read_where_no_cache_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a file"))
    monkeypatch.setattr(qm9, "MOLECULES", 2)
    atoms = qm9.Atoms(np.array(["C", "O"]), np.eye(2, 3), np.ones(2, int), np.eye(2, 4))
    monkeypatch.setattr(qm9, "_read_package", lambda _: atoms)
    assert qm9.read_qm9(()).types == ("H", "C", "O")


@pytest.mark.slow
def test_the_first_pretrained_model_draws_what_it_drew_in_release_98d94a1():
    atoms = efdm_jax.load(pretrained="qm9-v1").sample(KEY, 8, steps=40)
    assert atoms.sizes.tolist() == [20, 20, 12, 19, 18, 18, 22, 18]
    np.testing.assert_allclose(atoms.points[0, 0], [0.3605, -0.7885, -0.5933], atol=1e-3)


def test_the_pretrained_model_makes_stable_molecules():
    model = efdm_jax.load(pretrained="qm9")
    atoms = model.sample(KEY, 60, steps=12)
    molecules = [
        np.column_stack(columns)[mask] for *columns, mask in zip(atoms.points, atoms.types, atoms.mask, strict=True)
    ]
    assert chemistry(molecules, model.types, set())["molecule_stability"] > 0.85


@pytest.mark.slow
def test_the_pretrained_model_is_where_training_on_other_molecules_starts():
    elements = ("O", "C", "H")  # fewer than it knows, in another order
    atoms = typed_sets([as_rows(smiles, elements) for smiles in ("CCO", "CC=O", "COC", "CCC") * 5])
    setup = efdm_jax.prepare(atoms, types=elements, config="molecules", start_from="pretrained:qm9")
    packaged = efdm_jax.load(pretrained="qm9")
    jax.tree.map(np.testing.assert_array_equal, setup.init(KEY), packaged._trained.params)
    assert setup._run.types == packaged.types
    assert {packaged.types[int(at)] for at in np.concatenate(setup._dataset.train)[:, 3]} == set(elements)
