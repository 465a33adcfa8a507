"""The work that we and PyTorch both do: the paper's network for its synthetic sets."""

from typing import NamedTuple


class Shape(NamedTuple):
    slots: int = 400
    width: int = 128
    hidden: int = 256
    heads: int = 4
    depth: int = 4
    batch: int = 256  # in training
    sampling_batch: int = 4096  # the peer's; we choose our own
    steps: int = 20  # of the sampler's 1,000, which all cost the same


def paper_shape(tiny: bool, on_gpu: bool) -> Shape:
    return Shape(8, 16, 16, 2, 1, 4, 4, 2) if tiny else Shape() if on_gpu else Shape(batch=16, sampling_batch=8)
