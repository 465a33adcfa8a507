"""The figures and the one self-contained HTML page of `efdm evaluate`."""
