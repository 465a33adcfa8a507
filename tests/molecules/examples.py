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


DRUGS = (
    "CC(=O)Oc1ccccc1C(=O)O",  # aspirin
    "Cn1cnc2c1c(=O)n(C)c(=O)n2C",  # caffeine
    "Cc1ccc(NC(=O)c2ccc(CN3CCN(C)CC3)cc2)cc1Nc1nccc(-c2cccnc2)n1",  # imatinib
    "Cc1ccc(-c2cc(C(F)(F)F)nn2-c2ccc(S(N)(=O)=O)cc2)cc1",  # celecoxib
    "COc1ccc2[nH]c(S(=O)Cc3ncc(C)c(OC)c3C)nc2c1",  # omeprazole
    "Cc1ncc([N+](=O)[O-])n1CCO",  # metronidazole
    "Cc1cn(C2CC(N=[N+]=[N-])C(CO)O2)c(=O)[nH]c1=O",  # zidovudine
    "Cc1ncc(C[n+]2csc(CCO)c2C)c(N)n1",  # thiamine
    "Nc1cc(N2CCCCC2)nc(N)[n+]1[O-]",  # minoxidil
    "CC1(C)SC2C(NC(=O)C([NH3+])c3ccc(O)cc3)C(=O)N2C1C(=O)[O-]",  # amoxicillin, as a zwitterion
    "CC(Cn1cnc2c(N)ncnc12)OCP(=O)([O-])[O-]",  # tenofovir, as a dianion
    "COC(=O)C(c1ccccc1Cl)N1CCc2sccc2C1",  # clopidogrel
    "Oc1c(I)cc(Cl)c2cccnc12",  # clioquinol
    "OB1OCc2cc(Oc3ccc(C#N)cc3)ccc12",  # crisaborole
    "CCCc1cc(=O)[nH]c(=S)[nH]1",  # propylthiouracil
    "O=C1c2ccccc2C(=O)c2ccccc12",  # anthraquinone
)
