"""The paper's synthetic data after 4,000 steps, with two sampling seeds.

python -m experiments.synthetic
"""

from absl import app

from experiments.runner import chosen, run_case

CASES = {
    "efdm": ["--config=synthetic"],
    "fddm": ["--config=synthetic:fddm"],
    "joint": ["--config=synthetic", "--config.method.existence=joint"],
}


def main(_: list[str]) -> None:
    for case in chosen(CASES):
        run_case("synthetic", case, [*CASES[case], "--steps=4000"], num=2000, seeds=2)


if __name__ == "__main__":
    app.run(main)
