"""Timings in turns. A cloud machine's speed drifts by a fifth within minutes, so only neighbouring laps compare."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from experiments.runner import peak_gb

ROUNDS = 7


@contextlib.contextmanager
def contestant(*arguments: str) -> Iterator[tuple[Callable[[], float], dict[str, Any]]]:
    """Start `experiments.timing` with empty caches. Gives a function for one lap, and facts that are whole on exit."""
    with tempfile.TemporaryDirectory() as scratch:
        env = os.environ | {"JAX_COMPILATION_CACHE_DIR": scratch, "TORCHINDUCTOR_CACHE_DIR": scratch}
        command = [sys.executable, "-m", "experiments.timing", *arguments]
        with subprocess.Popen(command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

            def lap() -> float:
                print(file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield lap, (facts := json.loads(process.stdout.readline()))
            process.stdin.close()
            facts["peak_gb"] = peak_gb(process)


def contest(entries: dict[str, Sequence[str]]) -> dict[str, dict[str, Any]]:
    with contextlib.ExitStack() as stack:
        started = {name: stack.enter_context(contestant(*arguments)) for name, arguments in entries.items()}
        rounds = [{name: lap() for name, (lap, _) in started.items()} for _ in range(ROUNDS)]
    laps = {name: [one[name] for one in rounds] for name in entries}
    return {
        name: facts | {"rate": statistics.median(laps[name]), "laps": laps[name]}
        for name, (_, facts) in started.items()
    }


def ratio(one: dict[str, Any], other: dict[str, Any]) -> dict[str, float]:
    ratios = [a / b for a, b in zip(one["laps"], other["laps"], strict=True)]
    return {"median": statistics.median(ratios), "least": min(ratios), "most": max(ratios)}
