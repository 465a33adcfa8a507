"""The methods as the paper writes them."""
