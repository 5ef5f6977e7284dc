"""What a model learns from."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from palmap.core.calendar import Calendar
from palmap.core.errors import InputError, format_list
from palmap.core.samples import Samples
from palmap.data.labels.legends import classes_of, unify_spelling
from palmap.data.paths import existing_file
from palmap.data.samples.folds import apply_folds
from palmap.data.settings import DataSettings, LabelSettings, LegendSettings

log = logging.getLogger(__name__)

_LEAST_SAMPLES, _FEW_SAMPLES = 3, 10


@dataclass(frozen=True)
class SampleRequest:
    """The settings that choose the samples.

    Attributes:
        every_year: Also read labelled points in the years for which they have no label.
    """

    data: DataSettings
    labels: LabelSettings
    legend: LegendSettings
    block: int
    every_year: bool = False


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Pixel-years to train on, all selections of one source.

    Attributes:
        labelled: After `with_classes`, with a `class` column, and perhaps a `fold` column.
        unlabelled: For pretraining and the HMM. From imagery, these are random pixels in all
            years. With label maps, `class` interpolates them, and `mapped` marks their years.
        species: From the plantation map, with a `species` column; or empty.
        between: Years without a label, at places that may have one in another year.
        preview: A window of the imagery in a few years; or empty.
    """

    calendar: Calendar
    labelled: Samples
    unlabelled: Samples
    species: Samples
    between: Samples
    preview: Samples

    def with_classes(self, request: SampleRequest) -> "TrainingSet":
        """Apply the folds and the legend, and keep the labelled samples that can be used."""
        folds, labelled = request.data.folds, self.labelled
        labelled = labelled.assign(
            {name: unify_spelling(labelled.column(name)) for name in ("label", "species")}
        )
        if folds:
            labelled = apply_folds(labelled, existing_file(folds, "data.folds"))
        if "class" in labelled.info:
            classes = labelled.column("class")
        else:
            classes = classes_of(labelled.column("label"), request.legend)
        labelled = labelled.assign({"class": unify_spelling(classes)})
        named, observed = labelled.column("class") != "", labelled.observed()
        if folds and not named.all():
            raise InputError(
                f"{folds} lists samples that have no label or an ignored one: "
                f"{format_list(labelled.column('sample_id')[~named])}. Remove them, or add a class "
                "column."
            )
        if unseen := int((named & ~observed).sum()):
            log.warning(
                "%d labelled pixel-years have no valid observation, and are left out", unseen
            )
        labelled = labelled.take(named & observed)
        _check_counts(labelled, request.labels.path or request.data.path)
        return replace(self, labelled=labelled, species=self.species.take(self.species.observed()))

    def histories(self) -> Samples:
        """Return the observed years of places that have several, and a `class` in some of them.

        `sample_id` names the place.
        """
        if "mapped" in self.unlabelled.info:
            pool = self.unlabelled
            rows = pool.assign({"class": pool.info["class"].where(pool.info["mapped"], "")})
        else:
            rows = Samples.join([self.labelled, self.between.assign({"class": ""})])
        rows = rows.take(rows.observed())
        info = rows.info
        if "tile" in info:
            place = info.groupby(["tile", "row", "col"]).ngroup()
        else:
            spot = info["longitude"].astype(str) + " " + info["latitude"].astype(str)
            place = spot.where(info["longitude"].notna(), info["sample_id"])
        info = info.assign(sample_id=place, known=info["class"] != "")
        places = info.groupby("sample_id")
        useful = places["known"].transform("any") & (places["year"].transform("nunique") > 1)
        useful &= ~info.duplicated(["sample_id", "year"])
        return rows.assign({"sample_id": place}).take(np.flatnonzero(useful))


def _check_counts(labelled: Samples, source: object) -> None:
    if not len(labelled):
        raise InputError(
            f"{source} labels no usable sample. Check its label column, and legend.ignore."
        )
    counts = labelled.info["class"].value_counts()

    def under(least: int) -> str:
        return format_list(f"{name} ({count})" for name, count in counts[counts < least].items())

    if under(_LEAST_SAMPLES):
        raise InputError(
            f"{source}: a class needs at least {_LEAST_SAMPLES} samples, and these have too few: "
            f"{under(_LEAST_SAMPLES)}. Label more, merge them with legend.classes, or leave their "
            "labels out with legend.ignore."
        )
    if under(_FEW_SAMPLES):
        log.warning("Classes with under %d samples: %s", _FEW_SAMPLES, under(_FEW_SAMPLES))
