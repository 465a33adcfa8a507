"""Three public event tables, five minutes each on the defaults. docs/results.md says where to get them.

python -m experiments.events --data=FOLDER
"""

from absl import app

from experiments.runner import DATA, EDINBURGH, chosen, minutes, run_case

CASES = {
    "louisville": (
        "louisville_2020.csv",
        "--coords=StartLongitude,StartLatitude --time=StartDate --every=day --empty=drop "
        "--bounds=-85.96,37.99,-85.40,38.39",
    ),
    "edinburgh": EDINBURGH,
    "japan": ("japan_earthquakes.csv", "--time=time --every=week"),
}


def main(_: list[str]) -> None:
    for case in chosen(CASES):
        files, data_flags = CASES[case]
        run_case("events", case, [f"--data={DATA.value}/{files}", *data_flags.split(), minutes(5)], num=2000, seeds=2)


if __name__ == "__main__":
    app.run(main)
