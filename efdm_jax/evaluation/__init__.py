"""Statistics of sets, the scores made from them, and comparisons of runs."""
