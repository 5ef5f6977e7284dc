"""Weights & Biases. The curves also go to logs/metrics.csv, whatever the logger."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from palmap.core.errors import InputError
from palmap.core.samples import Samples
from palmap.models.palm import Palm
from palmap.training.settings import LoggerSettings


class Tracker:
    """Sends nothing anywhere."""

    def log_epoch(self, figures: dict[str, float]) -> None:
        """Take figures whose keys are STAGE/NAME."""

    def log_result(
        self,
        model: Palm,
        folder: Path,
        metrics: dict[str, Any],
        table: pd.DataFrame,
        window: Samples,
    ) -> None:
        """Take the model and its folder, and the figures and predictions on held-out samples.

        Args:
            table: The predictions, with the samples' longitude and latitude.
            window: Pixels of the imagery to draw as maps, if there is any.
        """


class _Wandb(Tracker):
    def __init__(self, run: Any) -> None:
        self.run = run
        self.charted: set[str] = set()

    def log_epoch(self, figures: dict[str, float]) -> None:
        stage = next(iter(figures)).rpartition("/")[0]
        if f"{stage}/epoch" in figures and stage not in self.charted:
            self.run.define_metric(f"{stage}/*", step_metric=f"{stage}/epoch")
            self.charted.add(stage)
        self.run.log(figures)

    def log_result(
        self,
        model: Palm,
        folder: Path,
        metrics: dict[str, Any],
        table: pd.DataFrame,
        window: Samples,
    ) -> None:
        import wandb

        from palmap.training.previews import points_preview, window_preview

        classes = model.legend.classes
        figures = {name: value for name, value in metrics.items() if isinstance(value, float)}
        figures |= {f"f1/{name}": own["f1"] for name, own in metrics["classes"].items()}
        labels, predicted = (
            pd.Index(classes).get_indexer(table[c]) for c in ("label", "predicted")
        )
        charts: dict[str, Any] = {
            "confusion_matrix": wandb.plot.confusion_matrix(
                y_true=labels.tolist(), preds=predicted.tolist(), class_names=classes
            )
        }
        if len(window):
            votes = model.classify(window).best.numpy()
            charts["maps/window"] = wandb.Image(window_preview(window.info, votes, classes))
        if table["longitude"].notna().any():
            charts["maps/held_out"] = wandb.Image(points_preview(table, classes))
        self.run.log(figures | charts)
        artifact = wandb.Artifact(f"model-{self.run.id}", "model", metadata=figures)
        artifact.add_dir(str(folder))
        self.run.log_artifact(artifact)


@contextmanager
def open_tracker(
    settings: LoggerSettings, config: dict[str, Any], out: Path, run_id: str
) -> Iterator[Tracker]:
    """Yield the job's one run, and close it also on failure."""
    if settings.kind == "csv":
        yield Tracker()
        return
    offline = settings.offline or os.environ.get("WANDB_MODE") == "offline"
    if offline:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    try:
        run = wandb.init(
            dir=out,
            entity=settings.entity,
            project=settings.project,
            group=settings.group,
            name=settings.name or out.resolve().name,
            job_type="train",
            id=run_id,
            resume=None if offline else "allow",
            mode="offline" if offline else None,
            config=config,
            reinit="create_new",
        )
    except wandb.Error as error:
        reason = str(error).rstrip(". ")
        raise InputError(
            f"logger=wandb: {reason}. Run `wandb login`, or set logger.offline=true."
        ) from error
    status = 1
    try:
        yield _Wandb(run)
        status = 0
    finally:
        run.finish(exit_code=status)
