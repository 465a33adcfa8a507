"""The check and the benchmark for a GPU. Its parts need no more than the JAX stack, scikit-learn and PyTorch."""
