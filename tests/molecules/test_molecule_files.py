"""Reading and writing .xyz and .sdf."""

import gzip
import sys

import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import AllChem
from scipy.spatial.distance import pdist

from efdm_jax import EfdmError
from efdm_jax.molecules.chemistry import as_rdkit, by_valence
from efdm_jax.molecules.files import read_molecule_samples, read_molecules
from efdm_jax.molecules.output import write_molecules
from tests.molecules.examples import DRUGS, SMILES, as_rows, embedded, write_sdf

ELEMENTS = ("H", "C", "N", "O", "F", "S", "Cl")
WATER = "3\nwater\nO 0 0 0\nH 0.96 0 0\nH -0.24 0.93 0\n"


def test_files_from_rdkit_give_the_same_centred_molecules(tmp_path):
    (tmp_path / "all.xyz").write_text("".join(Chem.MolToXYZBlock(embedded(one)) for one in SMILES))
    (tmp_path / "v3.sdf").write_text("".join(Chem.MolToV3KMolBlock(embedded(one)) + "$$$$\n" for one in SMILES))
    for path in (tmp_path / "all.xyz", tmp_path / "v3.sdf", write_sdf(tmp_path / "all.sdf")):
        found = read_molecules([str(path)])
        assert found.types == ELEMENTS
        for ours, smiles in zip(found.sets, SMILES, strict=True):
            theirs = as_rows(smiles, ELEMENTS)
            np.testing.assert_allclose(ours, theirs - theirs.mean(axis=0) * [1, 1, 1, 0], atol=2e-4)


@pytest.mark.parametrize(
    "raw",
    [
        WATER.replace("\n", "\r\n").encode("utf-8-sig"),
        WATER.replace("\n", "\r").encode(),
        WATER.encode("utf-16"),
        WATER.replace("water", "Å \x85 \x0c").encode("latin-1"),
        WATER.replace("water", "").rstrip().encode(),
        b"\n 3\n\n8\t0 0 0 -0.6\n1 9.6e-1 0 0 0.3\nh -.24 .93 0. 0.3\n\n\n",
        b"3 atoms\nFortran\nO1 0.0D0 0 0\nH2 9.6D-01 0 0\nH3 -2.4d-1 0.93 0\n>\n",
        b'3\nProperties=id:I:1:pos:R:3:species:S:1 pbc="F F F"\n1 0 0 0 O\n2 .96 0 0 H\n3 -.24 .93 0 H\n',
        b"3 Tinker\n 1 O 0.0 0.0 0.0 1 2 3\n 2 H 0.96 0.0 0.0 2 1\n 3 H -0.24 0.93 0.0 2 1\n",
    ],
)
@pytest.mark.parametrize("name", ["water.XYZ", "water.xyz.gz"])
def test_forms_of_xyz(tmp_path, raw, name):
    (tmp_path / name).write_bytes(gzip.compress(raw) if name.endswith("gz") else raw)
    found = read_molecules([str(tmp_path / name)])
    assert (found.types, found.sets[0][:, 3].tolist()) == (("H", "O"), [1, 0, 0])
    np.testing.assert_allclose(pdist(found.sets[0][:, :3]), [0.96, 0.9605, 1.5182], atol=1e-4)


def test_spaces_at_the_ends_of_lines_hide_no_field(tmp_path):
    records = (f"{Chem.MolToMolBlock(embedded('CO'))}>  <a>\n{at}\n\n>  <b>\n{-at}\n\n$$$$\n" for at in (1, 2))
    (tmp_path / "a.sdf").write_text("".join(records).replace("\n", " \n"))
    assert read_molecules([str(tmp_path / "a.sdf")]).settings.tolist() == [[1, -1], [2, -2]]


def flat_drawing():
    mol = Chem.MolFromSmiles("CCCCO")
    AllChem.Compute2DCoords(mol)
    return Chem.MolToMolBlock(mol)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xyz", "", "holds no molecule"),
        ("a.xyz", "0\n\n", "None of these molecules has an atom"),
        ("a.xyz", WATER + "3\n\nO 0 0 0\n", "ends within the frame of 3 atoms that starts on line 6"),
        ("a.xyz", WATER + "H 0 0 1\n", "line 6: a frame must start with its number of atoms"),
        ("a.xyz", WATER.replace("O ", "Q "), "line 3: 'Q' is not an element"),
        ("a.xyz", WATER.replace("0.96", "0,96"), "line 4: an atom needs an element and three numbers"),
        ("a.xyz", WATER.replace("0.96", "nan"), "NaN or infinite"),
        ("a.xyz.bz2", "BZh" + WATER, "cannot be decompressed"),
        ("a.sdf", Chem.MolToMolBlock(embedded("C")) + "$$$$\nbroken\n", "molecule 2 is not a whole record"),
        ("a.sdf", flat_drawing(), "flat drawing"),
        ("a.csv", "x,y\n", "not a file of molecules"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(EfdmError, match=message):
        read_molecules([str(tmp_path / name)])


@pytest.fixture
def generated(rng):
    methane = as_rows("C", ELEMENTS)
    heap = np.column_stack([rng.normal(0, 0.5, (12, 3)), np.ones(12)])
    return [as_rows("CC#C", ELEMENTS), methane[:-1], heap, methane[:0]]


@pytest.mark.parametrize("suffix", ["xyz", "sdf"])
def test_what_is_written_is_read_back(tmp_path, generated, suffix):
    write_molecules(tmp_path / f"out.{suffix}", generated, ELEMENTS)
    for ours, theirs in zip(read_molecule_samples(tmp_path / f"out.{suffix}", ELEMENTS), generated, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    with pytest.raises(EfdmError, match="atoms of C, but this run knows only H, O"):
        read_molecule_samples(tmp_path / f"out.{suffix}", ("H", "O"))


def test_rdkit_reads_every_record_and_adds_no_hydrogen(tmp_path, generated):
    write_molecules(tmp_path / "out.sdf", generated, ELEMENTS)
    mols = list(Chem.SDMolSupplier(str(tmp_path / "out.sdf")))
    assert [Chem.MolToSmiles(mol) for mol in mols] == ["C#CC", "[CH3]", ".".join(["[C]"] * 12), ""]
    assert [mol.GetProp("valid") + mol.GetProp("stable") for mol in mols] == ["11", "10", "00", "00"]


def test_a_record_is_the_text_that_rdkit_writes(tmp_path, generated):
    far = as_rows("CC=O", ELEMENTS) + np.array([1e6, 0, 0, 0])
    molecules = [*generated, far, *(as_rows(one, ELEMENTS) for one in (*SMILES, *DRUGS[:5]))]
    write_molecules(tmp_path / "out.sdf", molecules, ELEMENTS)
    for record, rows in zip((tmp_path / "out.sdf").read_text().split("$$$$\n")[:-1], molecules, strict=True):
        structure, conformer = by_valence(rows, ELEMENTS), Chem.Conformer(len(rows))
        mol = as_rdkit(rows, ELEMENTS, structure if structure.valid else None)
        for atom in mol.GetAtoms():
            atom.SetNoImplicit(True)
            conformer.SetAtomPosition(atom.GetIdx(), rows[atom.GetIdx(), :3].tolist())
        mol.AddConformer(conformer)
        mol.UpdatePropertyCache(strict=False)
        assert Chem.MolToMolBlock(mol, includeStereo=False, kekulize=False) in record


@pytest.mark.parametrize("shift", [0, -1e5])
def test_aromatic_rings_and_charges_are_read_back(tmp_path, shift):
    molecules = [as_rows(one, ELEMENTS) + np.array([shift, 0, 0, 0]) for one in DRUGS[5:10]]
    write_molecules(tmp_path / "out.sdf", molecules, ELEMENTS)
    for mol, smiles in zip(Chem.SDMolSupplier(str(tmp_path / "out.sdf")), DRUGS[5:10], strict=True):
        assert Chem.MolToInchiKey(mol)[:14] == Chem.MolToInchiKey(embedded(smiles))[:14]
        assert (Chem.GetFormalCharge(mol), mol.GetProp("stable")) == (Chem.GetFormalCharge(embedded(smiles)), "1")


def test_without_rdkit_xyz_is_written_and_sdf_says_what_to_install(tmp_path, generated, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdkit.Chem", None)
    write_molecules(tmp_path / "out.xyz", generated, ELEMENTS)
    assert (tmp_path / "out.xyz").read_text().startswith("7\nmolecule 0\nC ")
    with pytest.raises(EfdmError, match=r"pip install '\.\[molecules\]'"):
        write_molecules(tmp_path / "out.sdf", generated, ELEMENTS)


def write_xyz(path, smiles=SMILES, label=str, move=lambda places: places, comment="\n"):
    frames = []
    for one in smiles:
        rows = as_rows(one, ELEMENTS)
        atoms = zip(rows[:, 3].astype(int), move(rows[:, :3]), strict=True)
        frames += [
            f"{len(rows)}\n{comment}",
            *(f"{label(ELEMENTS[at])} {x:.6f} {y:.6f} {z:.6f}\n" for at, (x, y, z) in atoms),
        ]
    path.write_text("".join(frames))
    return [str(path)]


def assert_the_examples(found):
    assert (found.types, found.warnings) == (ELEMENTS, [])
    for ours, smiles in zip(found.sets, SMILES, strict=True):
        theirs = as_rows(smiles, ELEMENTS)
        np.testing.assert_allclose(ours, theirs - theirs.mean(axis=0) * [1, 1, 1, 0], atol=2e-4)


def test_type_numbers_need_their_elements(tmp_path):
    order = ["C", "H", "O", "N", "F", "S", "Cl"]
    files = write_xyz(tmp_path / "a.xyz", label=lambda name: 1 + order.index(name))
    with pytest.raises(EfdmError, match=r"not those of H, He, Li.*--elements"):
        read_molecules(files)
    with pytest.raises(EfdmError, match="the type 3, 4, 5, 6, 7, for which"):
        read_molecules(files, order[:2])
    assert_the_examples(read_molecules(files, order))
    assert_the_examples(read_molecules(write_xyz(tmp_path / "z.xyz", label=Chem.GetPeriodicTable().GetAtomicNumber)))


@pytest.mark.parametrize("cell", [np.eye(3) * 12, np.array([[12, 0, 0], [7, 11, 0], [-4, 3, 13]])])
def test_molecules_that_a_cell_tore_are_joined(tmp_path, cell):
    def wrap(places):
        return places @ np.linalg.inv(cell) % 1 @ cell

    comment = f'Properties = "species:S:1 : pos:R:3" Lattice="{" ".join(map(str, cell.ravel()))}"\n'
    assert_the_examples(read_molecules(write_xyz(tmp_path / "a.xyz", move=wrap, comment=comment)))
    with pytest.raises(EfdmError, match="give its Lattice"):
        read_molecules(write_xyz(tmp_path / "b.xyz", move=wrap))


def test_a_crystal_is_refused(tmp_path):
    (tmp_path / "a.xyz").write_text('2\nLattice="2.8 0 0 0 9 0 0 0 9" pbc="T F F"\nN 0 0 0\nN 1.4 0 0\n')
    with pytest.raises(EfdmError, match="across its periodic cell"):
        read_molecules([str(tmp_path / "a.xyz")])


def test_frames_with_no_comment(tmp_path):
    assert_the_examples(read_molecules(write_xyz(tmp_path / "a.xyz", comment="")))


def test_edms_npz(tmp_path):
    rows = [as_rows(one, ELEMENTS) for one in SMILES]
    charges, positions = np.zeros((len(rows), 12), int), np.zeros((len(rows), 12, 3))
    for at, one in enumerate(rows):
        charges[at, : len(one)], positions[at, : len(one)] = (
            np.take([1, 6, 7, 8, 9, 16, 17], one[:, 3].astype(int)),
            one[:, :3],
        )
    np.savez(tmp_path / "a.npz", num_atoms=list(map(len, rows)), charges=charges, positions=positions)
    assert_the_examples(read_molecules([str(tmp_path / "a.npz")]))


@pytest.mark.parametrize("smiles", ["CCO", "c1ccccc1", "C=O"])
def test_a_drawing_is_refused_and_a_planar_molecule_is_not(tmp_path, smiles):
    AllChem.Compute2DCoords(drawing := Chem.AddHs(Chem.MolFromSmiles(smiles)))
    (tmp_path / "a.xyz").write_text(Chem.MolToXYZBlock(embedded("C")) + Chem.MolToXYZBlock(drawing))
    with pytest.raises(EfdmError, match="line 8 is a flat drawing"):
        read_molecules([str(tmp_path / "a.xyz")])
    if smiles != "CCO":
        planar = Chem.Mol(embedded(smiles))
        places = planar.GetConformer().GetPositions()
        planar.GetConformer().SetPositions(places @ np.linalg.svd(places - places.mean(axis=0))[2].T * [1, 1, 0])
        planar.GetConformer().Set3D(False)
        (tmp_path / "a.sdf").write_text("".join(Chem.MolToMolBlock(one) + "$$$$\n" for one in (embedded("C"), planar)))
        assert read_molecules([str(tmp_path / "a.sdf")]).warnings == []


@pytest.mark.parametrize(("suffix", "write"), [("xyz", Chem.MolToXYZBlock), ("mol", Chem.MolToMolBlock)])
def test_missing_hydrogens_get_a_warning(tmp_path, suffix, write):
    polar = Chem.AddHs(Chem.RemoveHs(embedded("CC(C)CO")), addCoords=True, onlyOnAtoms=[4])
    (path := tmp_path / f"a.{suffix}").write_text(write(polar))
    assert "lack hydrogens" in read_molecules([str(path)]).warnings[0]


def test_inspect_refuses_a_frame_that_train_would(tmp_path, efdm):
    water = "".join(f"O {3 * at} 0 0\nH {3 * at + 0.96} 0 0\nH {3 * at} 0.9 0.3\n" for at in range(216))
    (tmp_path / "a.xyz").write_text(f"648\n\n{water}" * 6)
    code, _, err = efdm("inspect", "--config=molecules", "--data", tmp_path / "a.xyz")
    assert (code, "648 atoms, and the limit is 256" in err) == (1, True)
