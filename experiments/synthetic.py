"""The paper's synthetic data after two minutes, with six sampling seeds.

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
        run_case("synthetic", case, CASES[case], num=2000, seeds=6)


if __name__ == "__main__":
    app.run(main)
