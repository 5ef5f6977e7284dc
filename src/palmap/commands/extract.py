"""`palmap extract`: writes the time series of labelled pixels to a table."""

from palmap.config.general_commands import EXTRACT
from palmap.data.paths import require_setting
from palmap.data.samples.series_export import export_series
from palmap.data.samples.training_set import SampleRequest
from palmap.engine.result import RunResult
from palmap.engine.run_folder import run_folder
from palmap.engine.settings import RunSettings

_SERIES_FILE = "series.csv"


def run(settings: RunSettings) -> None:
    """Read the imagery under the points, polygons or label maps, and write series.csv."""
    require_setting(settings.labels.path, "labels.path", "points, polygons or class rasters")
    request = SampleRequest(
        settings.data, settings.labels, settings.legend, settings.block.sampling_edge
    )
    with run_folder(EXTRACT, settings, (_SERIES_FILE,)) as folder:
        summary = export_series(request, settings.seed, folder / _SERIES_FILE)
    RunResult(folder.parent, summary).announce()
