"""The paper's synthetic data, for 2 and for 10 minutes.

python -m experiments.synthetic
"""

from absl import app

from experiments.runner import run_case, wanted

CASES = {
    "2min": ["--minutes=2"],
    "10min": ["--minutes=10"],
}


def main(_: list[str]) -> None:
    for case in filter(wanted, CASES):
        run_case("synthetic", case, ["--config=synthetic", *CASES[case]], num=2000, seeds=3)


if __name__ == "__main__":
    app.run(main)
