"""All chemistry: files, QM9, hydrogens, scores and the page."""
