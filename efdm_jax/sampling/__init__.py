"""Many sets from a trained run, under what the user has fixed."""
