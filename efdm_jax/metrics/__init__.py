"""Point sets in, numbers out."""
