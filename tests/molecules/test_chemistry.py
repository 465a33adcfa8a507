"""The bond rule and the scores, on molecules whose answers are known and on QM9."""

import io
import tarfile

import numpy as np
import pytest
from rdkit import Chem

from efdm_jax import EfdmError
from efdm_jax.configs import find_config
from efdm_jax.data.split import split_collection
from efdm_jax.molecules import qm9
from efdm_jax.molecules.chemistry import bond_orders, chemistry, element_counts, known_smiles
from tests.molecules.examples import SMILES, as_rows, embedded

ELEMENTS = ("H", "C", "N", "O", "F", "P", "S", "Cl", "Br")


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


def test_each_share_counts_what_the_protocol_says():
    methane, water = as_rows("C", ELEMENTS), as_rows("O", ELEMENTS)
    methyl = methane[:-1]  # valid, but its carbon is not stable
    crowded = np.vstack([methane, 2 * methane[0] * [1, 1, 1, 0] - methane[1]])  # a fifth hydrogen
    apart = np.vstack([water + np.array([9, 0, 0, 0]), methane])  # its string is that of the larger piece
    scores = chemistry(
        [methane, water, methyl, crowded, apart, methane[:0]], ELEMENTS, known_smiles([methane], ELEMENTS)
    )
    assert scores == pytest.approx(
        {
            "atom_stability": 24 / 26,
            "molecule_stability": 3 / 6,
            "validity": 4 / 6,
            "uniqueness": 3 / 4,
            "novelty": 2 / 3,
            "connected": 4 / 6,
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
    scores = chemistry(dataset.test, found.types, set())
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
