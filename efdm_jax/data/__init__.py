"""Files in, point sets out, and back."""
