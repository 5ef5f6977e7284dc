"""`palmap report`."""

from pathlib import Path

from palmap.commands.config import Config
from palmap.commands.run_folder import run_folder
from palmap.data.paths import required
from palmap.report.page import read_panels, write_report


def run(config: Config) -> None:
    source = Path(
        required(config.run, "run", "the output folder of predict or smooth")
    ).expanduser()
    # A page that is written into the run's own folder leaves that run's config in place.
    beside = config.out is not None and Path(config.out).expanduser().resolve() == source.resolve()
    with run_folder(
        "report", config, ("report.html",), "report.yaml" if beside else "config.yaml"
    ) as folder:
        write_report(folder / "report.html", source, read_panels(source))
