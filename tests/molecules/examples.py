"""Small molecules for the tests, with geometries from RDKit."""

import functools

import numpy as np
from rdkit import Chem
from rdkit.Chem import AllChem

SMILES = ("C", "O", "N", "CC", "CO", "C=O", "C#N", "CF", "CS", "CCl", "OO", "CCO", "CC=O", "CC#C", "COC", "FC(F)F")


@functools.cache
def embedded(smiles):
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(mol, randomSeed=1)
    AllChem.MMFFOptimizeMolecule(mol)
    return mol


def as_rows(smiles, elements):
    mol = embedded(smiles)
    return np.column_stack([mol.GetConformer().GetPositions(), [elements.index(a.GetSymbol()) for a in mol.GetAtoms()]])


def write_sdf(path, smiles=SMILES):
    with Chem.SDWriter(str(path)) as writer:
        for one in smiles:
            writer.write(embedded(one))
    return path
