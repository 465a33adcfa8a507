"""The figures by which an H100 is judged, from whichever parts are there."""

from typing import Any


def against_targets(parts: dict[str, dict[str, Any]]) -> dict[str, dict[str, float]]:
    def fact(part: str, name: str) -> float | None:
        return parts.get(part, {}).get(name)

    figures = {}
    for task in ("training", "sampling"):
        ours, theirs = (fact(part, f"{task}_sets_a_second") for part in ("paper", "torch-compiled"))
        if ours and theirs:
            figures[f"{task}_times_compiled_pytorch"] = {"measured": ours / theirs, "at_least": 1.3}
    if share := fact("large", "training_share_of_matrix_rate"):
        figures["large_share_of_matrix_rate"] = {"measured": share, "at_least": 0.35}
    for name, rate in {"host": "sampling_sets_a_second", "device": "vmap_sets_a_second"}.items():
        if sets := fact("default", rate):
            figures[f"seconds_for_a_million_sets_on_the_{name}"] = {"measured": 1e6 / sets, "at_most": 10}
    return figures
