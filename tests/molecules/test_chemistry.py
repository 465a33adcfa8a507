"""The bond rule and the scores, on molecules whose answers are known and on QM9."""

import io
import tarfile

import numpy as np
import pytest
from rdkit import Chem

from efdm_jax import EfdmError
from efdm_jax.configs import find_config
from efdm_jax.data.dataset import Dataset
from efdm_jax.data.split import split_collection
from efdm_jax.molecules import qm9
from efdm_jax.molecules.chemistry import (
    as_rdkit,
    bond_orders,
    by_edm,
    by_valence,
    chemistry,
    element_counts,
    known_smiles,
    sanitises,
)
from efdm_jax.molecules.outside import passes_posebusters
from efdm_jax.molecules.scores import Scorer
from efdm_jax.runs.storage import RunDirectory
from tests import SAVED
from tests.molecules.examples import DRUGS, SMILES, as_rows, embedded

ELEMENTS = ("H", "C", "N", "O", "F", "P", "S", "Cl", "Br", "I", "B", "Si", "Se", "Na", "Fe")


@pytest.mark.parametrize("smiles", [*SMILES, "CS(C)(=O)=O", "CP(=O)(O)O", "CBr", "CSSC"])
def test_bonds_from_distances_are_those_of_the_formula(smiles):
    molecule = as_rows(smiles, ELEMENTS)
    np.testing.assert_array_equal(
        bond_orders(molecule, ELEMENTS), Chem.GetAdjacencyMatrix(embedded(smiles), useBO=True)
    )
    assert chemistry([molecule], ELEMENTS, set())["molecule_stability"] == 1


@pytest.mark.parametrize(
    ("distance", "order"), [(1.641, 0), (1.639, 1), (1.391, 1), (1.389, 2), (1.231, 2), (1.229, 3)]
)
def test_the_limits_of_a_carbon_bond(distance, order):
    assert bond_orders(np.array([[0, 0, 0, 1], [distance, 0, 0, 1]]), ELEMENTS)[0, 1] == order


OTHERS = "C[N+](C)(C)CC(=O)[O-]", "[C-]#[N+]c1ccccc1", "F[B-](F)(F)F", "CS(=O)(=O)[O-]", "C[S+](C)C", "C[Si](C)(C)OC"
OTHERS += "NC(N)=[NH2+]", "c1ccc2cccc2cc1", "c1cc2ccc3ccc4ccc5ccc6ccc1c1c2c3c4c5c61", "c1cc[se]c1", "[Na+]", "[Cl-]"


def inchi(mol):
    """It is the same for all forms of resonance."""
    return Chem.MolToInchi(mol, options="-SNon -FixedH", logLevel=None)


@pytest.mark.parametrize("smiles", [*DRUGS, *OTHERS])
def test_real_molecules_are_valid_and_stable_and_come_back_as_they_were(smiles, rng):
    molecule = rng.permutation(as_rows(smiles, ELEMENTS))
    scores = chemistry([molecule], ELEMENTS, set())
    assert (scores["validity"], scores["molecule_stability"], scores["connected"]) == (1, 1, 1)
    assert scores["neutral"] == (Chem.GetFormalCharge(embedded(smiles)) == 0)
    assert sanitises(mol := as_rdkit(molecule, ELEMENTS, by_valence(molecule, ELEMENTS)))
    assert inchi(mol) == inchi(embedded(smiles))


@pytest.mark.parametrize(
    ("smiles", "lost", "unstable"), [("CC", [2, 5], 2), ("c1ccccc1", [6], 1), ("CCO", [8], 1), ("CN", [6], 1)]
)
def test_no_bond_or_charge_is_made_up_for_a_missing_hydrogen(smiles, lost, unstable):
    structure = by_valence(np.delete(as_rows(smiles, ELEMENTS), lost, axis=0), ELEMENTS)
    assert (structure.stable.count(False), any(structure.charges)) == (unstable, False)


def test_a_bond_too_short_for_its_atoms_is_not_valid():
    ethane = as_rows("CC", ELEMENTS)
    ethane[[0, 2, 3, 4], :3] += 0.21 * (ethane[1, :3] - ethane[0, :3])
    assert not by_valence(ethane, ELEMENTS).valid


@pytest.mark.parametrize("rule", [by_valence, by_edm])
def test_rdkit_accepts_whatever_is_called_valid(rule, rng):
    verdicts = []
    for _ in range(400):
        molecule = np.column_stack([rng.normal(0, 1.8, (8, 3)), rng.integers(0, len(ELEMENTS), 8)])
        verdicts.append((structure := rule(molecule, ELEMENTS)).valid)
        assert sanitises(as_rdkit(molecule, ELEMENTS, structure)) or not structure.valid
    assert 0.1 < np.mean(verdicts) < 0.9


@pytest.mark.parametrize(("source", "rule", "other"), [("qm9", "edm", "valence"), ("molecules", "valence", "edm")])
def test_only_qm9_is_scored_by_edms_rule_first(source, rule, other, monkeypatch):
    monkeypatch.setattr("efdm_jax.molecules.scores.outside_scores", lambda *_: {})
    run = RunDirectory(SAVED / "v3-molecules").read_run()
    run.config.data.source, run.types = source, ELEMENTS[:5]
    real = [as_rows(one, ELEMENTS) for one in ("CCO", "C[N+](=O)[O-]")]
    table = Scorer(run, Dataset(real, real, real, 1.0)).table(2, [])
    assert table["bond_rule"] == rule
    shares = {rule: table["real"]["mean"]["validity"], other: table["real"]["mean"][f"{other}_validity"]}
    assert shares == {"edm": 0.5, "valence": 1}


def test_real_ions_pass_the_outside_checks():
    pytest.importorskip("posebusters")
    assert (
        passes_posebusters([as_rows("CC[NH3+]", ELEMENTS), as_rows("CC(=O)[O-]", ELEMENTS)], ELEMENTS, ions=True)
        == [True] * 2
    )


@pytest.mark.parametrize("rule", [by_valence, by_edm])
def test_each_share_counts_what_the_protocol_says(rule):
    methane, water = as_rows("C", ELEMENTS), as_rows("O", ELEMENTS)
    methyl = methane[:-1]  # valid, but its carbon is not stable
    crowded = np.vstack([methane, 2 * methane[0] * [1, 1, 1, 0] - methane[1]])  # a fifth hydrogen
    apart = np.vstack([water + np.array([9, 0, 0, 0]), methane])  # its string is that of the larger piece
    scores = chemistry(
        [methane, water, methyl, crowded, apart, methane[:0]], ELEMENTS, known_smiles([methane], ELEMENTS, rule), rule
    )
    assert scores == pytest.approx(
        {
            "atom_stability": 24 / 26,
            "molecule_stability": 3 / 6,
            "validity": 4 / 6,
            "uniqueness": 3 / 4,
            "novelty": 2 / 3,
            "connected": 4 / 6,
            "neutral": 1,
        }
    )
    assert chemistry([crowded], ELEMENTS, set())["uniqueness"] == 0


@pytest.mark.slow
def test_qm9_its_split_and_its_scores_are_edms(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    found = qm9.read_qm9(())
    dataset = split_collection(found, find_config("qm9").data)
    assert list(map(len, (dataset.train, dataset.validation, dataset.test))) == [100_000, 17_748, 13_083]
    counts = element_counts(dataset.train, found.types)
    assert dict(zip(found.types, counts.sum(axis=0), strict=True)) == {
        "H": 923_537,
        "C": 635_559,
        "N": 101_476,
        "O": 140_202,
        "F": 2323,
    }
    assert np.bincount(counts.sum(axis=1))[[3, 9, 19, 27, 28, 29]].tolist() == [1, 124, 13_832, 266, 0, 25]
    scores = chemistry(dataset.test, found.types, set(), by_edm)
    assert [round(scores[key], 4) for key in ("atom_stability", "molecule_stability", "validity")] == [
        0.9934,
        0.9522,
        0.9762,
    ]

    monkeypatch.delattr(qm9, "_read_package")  # the second time it must come from the cache
    np.testing.assert_array_equal(qm9.read_qm9(()).sets[7], found.sets[7])


def test_the_official_files_are_read_in_order_without_the_excluded(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    archive, listing = tmp_path / "dsgdb9nsd.xyz.tar.bz2", tmp_path / "uncharacterized.txt"
    with tarfile.open(archive, "w:bz2") as tar:
        for number, element in ((3, "F"), (2, "N"), (1, "C")):
            text = f"2\ngdb {number}\t157.7\n{element}\t2.1*^-6\t0.\t0.\t-0.5\nH\t1\t0\t0\t0.1\n"
            text += "1341.3\t1562.7\nC\tC\nInChI=1S\tInChI=1S\n"
            member = tarfile.TarInfo(f"dsgdb9nsd_{number:06}.xyz")
            member.size = len(text)
            tar.addfile(member, io.BytesIO(text.encode()))
    listing.write_text(
        "List of molecules among the 133885\n=====\n#  Index   SMILES\n=====\n      2   N   N   1.0\n=====\n"
    )
    table = qm9.read_official([listing, archive])
    assert table.elements.tolist() == ["C", "H", "F", "H"]
    assert table.positions[:, 0].tolist() == [2.1e-6, 1, 2.1e-6, 1]
    with pytest.raises(EfdmError, match="hold 2 molecules, and QM9 has 130,831"):
        qm9.read_qm9([str(archive), str(listing)])
    with pytest.raises(EfdmError, match=r"uncharacterized\.txt"):
        qm9.read_qm9([str(archive)])
