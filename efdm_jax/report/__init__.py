"""The figures and self-contained HTML pages of `efdm evaluate` and `efdm compare`."""
