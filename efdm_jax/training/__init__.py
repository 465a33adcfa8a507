"""The jitted step, the loop and its checkpoints."""
