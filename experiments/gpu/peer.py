"""The paper's network and DDPM in PyTorch, with fused attention and, on a GPU, bfloat16. Nothing else needs torch."""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from experiments.gpu.shapes import paper_shape
from experiments.timing import Work, lap

ON_GPU = torch.cuda.is_available()
DEVICE = "cuda" if ON_GPU else "cpu"
TIMESTEPS = 1000
BETAS = torch.linspace(1e-4, 0.02, TIMESTEPS)
ALPHA_BARS = torch.cumprod(1 - BETAS, 0)


class Block(nn.Module):
    def __init__(self, width: int, hidden: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm, self.qkv, self.out = nn.LayerNorm(width), nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.mlp = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, width))

    def forward(self, slots: torch.Tensor) -> torch.Tensor:
        query, key, value = self.qkv(self.norm(slots)).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        slots = slots + self.out(functional.scaled_dot_product_attention(query, key, value).transpose(1, 2).flatten(2))
        return slots + self.mlp(slots)


class Transformer(nn.Module):
    def __init__(self, channels: int, width: int, hidden: int, heads: int, depth: int) -> None:
        super().__init__()
        self.register_buffer("frequencies", torch.logspace(0, -4, width // 2))
        self.time = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
        self.embed = nn.Linear(channels, width)
        blocks = [Block(width, hidden, heads) for _ in range(depth)]
        self.body = nn.Sequential(*blocks, nn.LayerNorm(width), nn.Linear(width, channels))

    def forward(self, state: torch.Tensor, time: torch.Tensor) -> torch.Tensor:
        angles = time[:, None] * self.frequencies
        slots = self.embed(state) + self.time(torch.cat([angles.sin(), angles.cos()], -1))[:, None]
        with torch.autocast("cuda", torch.bfloat16, enabled=ON_GPU):
            return self.body(slots).float()


def trainer(network: nn.Module, clean: torch.Tensor) -> Callable[[], None]:
    """One step with clipping, Adam and an average of the weights, as ours has."""
    weights, alpha_bars = list(network.parameters()), ALPHA_BARS.to(DEVICE)
    optimizer, average = torch.optim.Adam(weights, 3e-4, fused=True), [one.detach().clone() for one in weights]

    def step() -> None:
        index, noise = torch.randint(TIMESTEPS, (len(clean),), device=DEVICE), torch.randn_like(clean)
        alpha_bar = alpha_bars[index, None, None]
        state = alpha_bar.sqrt() * clean + (1 - alpha_bar).sqrt() * noise
        optimizer.zero_grad()
        functional.mse_loss(network(state, index + 1.0), noise).backward()
        nn.utils.clip_grad_norm_(weights, 1.0)
        optimizer.step()
        with torch.no_grad():
            torch._foreach_lerp_(average, weights, 0.01)

    return step


@torch.inference_mode()
def sample(network: nn.Module, shape: tuple[int, int, int], steps: int) -> torch.Tensor:
    """The first `steps` of the ancestral sampler's 1,000, which all cost the same."""
    state = torch.randn(shape, device=DEVICE)
    for index in range(TIMESTEPS - 1, TIMESTEPS - 1 - steps, -1):
        beta, alpha_bar = float(BETAS[index]), float(ALPHA_BARS[index])
        noise = network(state, torch.full(shape[:1], index + 1.0, device=DEVICE))
        variance = beta * (1 - alpha_bar / (1 - beta)) / (1 - alpha_bar)
        mean = (state - beta / math.sqrt(1 - alpha_bar) * noise) / math.sqrt(1 - beta)
        state = mean + math.sqrt(max(variance, 0)) * torch.randn_like(state)
    return state


def facts(mode: str, _: Path, tiny: bool) -> Iterator[dict[str, Any]]:
    torch.set_float32_matmul_precision("high")
    shape = paper_shape(tiny, ON_GPU)
    network = Transformer(3, shape.width, shape.hidden, shape.heads, shape.depth).to(DEVICE)
    if mode == "compiled":
        network.compile(dynamic=False)
    yield {"torch": torch.__version__, "on_gpu": ON_GPU, "weights": sum(one.numel() for one in network.parameters())}

    step = trainer(network, torch.randn(shape.batch, shape.slots, 3, device=DEVICE))
    drawn = shape.sampling_batch, shape.slots, 3
    tasks = {
        "training": (lambda: [step() for _ in range(16)], 16 * shape.batch),
        "sampling": (lambda: sample(network, drawn, shape.steps), shape.sampling_batch * shape.steps / TIMESTEPS),
    }
    for task, (call, sets) in tasks.items():
        work, began = Work(lambda call=call: (call(), ON_GPU and torch.cuda.synchronize()), sets), time.perf_counter()
        work.call()
        yield {f"{task}_first_call_seconds": round(time.perf_counter() - began, 1)}
        yield {f"{task}_sets_a_second": lap(work, 0 if tiny else 3)}
        if ON_GPU:
            yield {f"peak_gb_after_{task}": torch.cuda.max_memory_allocated() / 1e9}
