"""CGKN's defaults against the linear baseline, on two systems that are not in the paper."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from examples import lorenz63, predator_prey

import cgkn
from cgkn.replication.benchmark import timed

TEST_ROWS = 2500
print("| System | Training rows | CGKN | Linear | Coverage | Seconds to fit |")
print("|---|--:|--:|--:|--:|--:|")
for name, system in (("Lorenz 63", lorenz63), ("Predator and prey", predator_prey)):
    for rows in (400, 2500, 50_000):
        data = system(rows + TEST_ROWS)
        seconds, model = timed(lambda train=data[:rows]: cgkn.fit(train, train.columns[0]))
        ours, linear = model.score(data[rows:]).loc[["cgkn", "linear"]].itertuples()
        scores = f"{ours.da:.3f} | {linear.da:.3f} | {ours.coverage:.0%}"
        print(f"| {name} | {rows} | {scores} | {seconds:.0f} |", flush=True)
