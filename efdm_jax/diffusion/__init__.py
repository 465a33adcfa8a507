"""The diffusion as pure functions of arrays and keys, written for one set."""
