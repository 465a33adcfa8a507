"""Units, atoms' names and broken molecules, as their bond lengths show them."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from rdkit import Chem

from efdm_jax import EfdmError
from efdm_jax.molecules.files import read_fragment, read_molecule_samples, read_molecules
from tests.molecules.examples import SMILES, as_rows, embedded
from tests.molecules.test_molecule_files import ELEMENTS, WATER, assert_the_examples, write_xyz

BOHR = 0.529177211
SHARED = Path(__file__).parents[3] / "shared" / "files"


@pytest.mark.parametrize(
    ("comment", "unit"),
    [
        ("coordinates in Bohr", BOHR),
        ('energy=-1.5 length_units="a.u."', BOHR),
        ("geometry (atomic units), absorbs at 250 nm", BOHR),
        ("units=nm", 10),
        ("x, y, z [picometres]", 0.01),
        ("E = -76.4 a.u., gradient in hartree/bohr", 1),
        ("Angstrom, saved at 3 pm", 1),
    ],
)
def test_stated_units_are_honoured(tmp_path, comment, unit):
    files = write_xyz(tmp_path / "a.xyz", move=lambda places: places / unit, comment=f"{comment}\n")
    assert_the_examples(found := read_molecules(files))
    assert any("converted" in note for note in found.notes) == (unit != 1)
    np.testing.assert_allclose(read_molecule_samples(Path(files[0]), ELEMENTS)[3], as_rows("CC", ELEMENTS), atol=1e-4)


def test_a_unit_may_be_stated_once_or_differ_between_frames(tmp_path):
    def frames(smiles, unit, comment):
        write_xyz(tmp_path / "part", smiles, move=lambda places: places / unit, comment=f"{comment}\n")
        return (tmp_path / "part").read_text()

    for unit in (1, BOHR):
        (tmp_path / "a.xyz").write_text(frames(SMILES[:1], BOHR, "bohr") + frames(SMILES[1:], unit, ""))
        assert_the_examples(read_molecules([str(tmp_path / "a.xyz")]))
    (tmp_path / "part.xyz").write_text(frames(["CO"], BOHR, "bohr"))
    np.testing.assert_allclose(read_fragment(tmp_path / "part.xyz", ELEMENTS), as_rows("CO", ELEMENTS), atol=1e-5)


def test_units_in_sdf_and_npz(tmp_path):
    mol, rows = Chem.Mol(embedded("CO")), as_rows("CO", ELEMENTS)
    mol.GetConformer().SetPositions(rows[:, :3] / BOHR)
    (tmp_path / "a.sdf").write_text(f"{Chem.MolToMolBlock(mol)}>  <Units>\nbohr\n\n$$$$\n")
    np.savez(tmp_path / "a.npz", z=[6, 8, 1, 1, 1, 1], R=rows[None, :, :3] / BOHR, r_unit="Bohr")
    for name in ("a.sdf", "a.npz"):
        np.testing.assert_allclose(read_molecule_samples(tmp_path / name, ELEMENTS)[0], rows, atol=1e-4)


@pytest.mark.parametrize(("name", "unit"), [("bohr", BOHR), ("nm", 10), ("pm", 0.01)])
def test_a_unit_that_is_not_stated_is_named(tmp_path, name, unit):
    with pytest.raises(EfdmError, match=f"suit {name}, and not ångström"):
        read_molecules(write_xyz(tmp_path / "a.xyz", move=lambda places: places / unit))


@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_atoms_names_are_not_taken_for_metals(tmp_path, case):
    names = {"H": ["HO", "HG1", "HE", "1HB", "HW2", "HF", "HS"], "C": ["CA", "CD", "CE2", "CO", "C.3", "C1'", "CB"]}
    names |= {"N": ["NE", "NA", "ND1", "NH2"], "O": ["OG", "OS", "OW", "OXT"], "S": ["SG"], "F": ["F1"], "Cl": ["CL"]}
    cycles = {element: itertools.cycle(own) for element, own in names.items()}
    assert_the_examples(read_molecules(write_xyz(tmp_path / "a.xyz", label=lambda one: case(next(cycles[one])))))


@pytest.mark.parametrize(
    ("first", "second", "distance"),
    [("HO", "O", 2.1), ("CA", "O", 2.3), ("SI", "O", 1.6), ("CO", "C", 1.8), ("CR", "O", 1.57), ("NE", "NE", 3.1)],
)
def test_capitals_are_symbols_where_the_bond_suits_them(tmp_path, first, second, distance):
    (tmp_path / "a.xyz").write_text(f"2\n\n{first} 0 0 0\n{second} {distance} 0 0\n")
    assert set(read_molecules([str(tmp_path / "a.xyz")]).types) == {"H", first.title(), second.title()}


def test_a_stretched_bond_among_others_keeps_its_length(tmp_path):
    (tmp_path / "a.xyz").write_text("".join(f"2\nE in a.u.\nH 0 0 0\nH {one} 0 0\n" for one in (0.7, 0.74, 0.8, 1.4)))
    assert np.ptp(read_molecules([str(tmp_path / "a.xyz")]).sets[-1][:, 0]) == pytest.approx(1.4)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (WATER.replace("H 0.96", "Ho 0.96"), "atom 2, Ho, is too near"),
        (WATER.replace("-0.24 0.93", "0.96 0.01"), "atom 2, H, is too near"),
        ("3\n\nO 0 0 0\nH 1.81 0 0\nH -0.45 1.76 0\n", "atom 1, O, has no bond, like most. Is it in bohr"),
        (WATER.replace("0.96", "9.6"), "atom 2, H, is far from all others"),
        (WATER.replace("H 0.96", "SOD 4.96"), "'SOD' is not an element"),
    ],
)
def test_one_senseless_molecule_among_many_is_found(tmp_path, frame, message):
    (tmp_path / "a.xyz").write_text(WATER * 301 + frame + WATER * 300)
    with pytest.raises(EfdmError, match=f"line 1506.*{message}"):
        read_molecules([str(tmp_path / "a.xyz")])


@pytest.mark.skipif(not SHARED.is_dir(), reason="The example files are absent.")
def test_the_reported_files(inspect):
    cases = {case["file"]: case for case in json.loads((SHARED / "round3/expected.json").read_text())}
    alcohols, bohr = (
        inspect("--config=molecules", f"--data={SHARED / 'round3' / name}")
        for name in ("alcohols.xyz", "geometries.xyz")
    )
    assert alcohols["types"] == cases["alcohols.xyz"]["types"]
    assert {name: one["max"] for name, one in bohr["coords"].items()} == pytest.approx(
        cases["geometries.xyz"]["maxima"], abs=1e-5
    )
