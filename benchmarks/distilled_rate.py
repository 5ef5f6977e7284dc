"""How fast `experiment=accurate` and its distilled model map, beside the default (simulated data).

    python benchmarks/distilled_rate.py [FOLDER]

FOLDER keeps the generated imagery and the models. Each job is the whole of `palmap predict` after
its imports, and the jobs run by turns, so that all meet the same drift of the machine.
"""

import sys
import tempfile
from pathlib import Path

import generated_tiles
from measuring import in_turns

EDGE = 256
YEARS = 4


def main(folder):
    imagery = generated_tiles.tile(folder, "geotiff", EDGE, 2 * EDGE, YEARS, YEARS)
    accurate = generated_tiles.model(folder, "accurate")
    # The turns are in proportion to the time that each job is expected to take.
    models = {
        "default": (generated_tiles.model(folder, "history") / "model", 0.5),
        "distilled": (accurate / "distilled", 1),
        "accurate": (accurate / "model", 20),
    }
    with tempfile.TemporaryDirectory() as work:
        jobs = [
            (turn, "predict", f"data.path={imagery}", f"checkpoint={model}", f"out={work}/{name}")
            for name, (model, turn) in models.items()
        ]
        seconds = dict(zip(models, (job.work for job in in_turns(jobs)), strict=True))
    for name in models:
        share = seconds["default"] / seconds[name]
        print(f"{name:10} {seconds[name]:6.1f} s, {share:.3f} of the default's rate")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "outputs/benchmarks"))
