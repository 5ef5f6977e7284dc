"""One name for each class, however the cells of a sample spell it."""

import numpy as np
import pandas as pd

from palmap.core.legend import name_key
from palmap.data.bands import slug
from palmap.data.labels.legends import labels_to_classes, unify_spelling
from palmap.data.settings import LegendSettings
from palmap.methods.accuracy.estimation.sample_file import yearly_reference_columns


def harmonise_class_names(
    samples: pd.DataFrame, strata: pd.DataFrame | None, legend: LegendSettings
) -> pd.DataFrame:
    """Give each class one name in the columns stratum, map, reference and reference_YYYY.

    Args:
        samples: A cell may hold a class's name, in any spelling, or its code.
        strata: Their names are the spellings to use, and their column code lists their codes.
        legend: Names codes, merges classes, and blanks those that it ignores.
    """
    resolver = _NameResolver(strata, legend)
    columns = ["stratum", "map", "reference", *yearly_reference_columns(samples)]
    label_indices, distinct_labels = pd.factorize(samples[columns].to_numpy().ravel())
    names = np.array([resolver.resolve(label) for label in distinct_labels], dtype=object)
    cells = unify_spelling(names[label_indices]).reshape(-1, len(columns))
    return samples.assign(**dict(zip(columns, cells.T, strict=True)))


class _NameResolver:
    """Turns the text of a cell into the name of a stratum, or else of a class of the legend."""

    def __init__(self, strata: pd.DataFrame | None, legend: LegendSettings) -> None:
        self.legend = legend
        self.name_of_code = {str(code): name for code, name in legend.codes.items()}
        self.stratum_of_key: dict[str, str] = {}
        if strata is not None:
            for stratum, codes in strata["code"].items():
                self.name_of_code |= dict.fromkeys(codes.split(), stratum)
                self.stratum_of_key[name_key(stratum)] = stratum
        # "stable non-forest" is typed in many ways, but 1.5 and 15 are two codes.
        self.stratum_of_letters = {
            _strip_punctuation(stratum): stratum
            for stratum in self.stratum_of_key.values()
            if not any(map(str.isdigit, stratum))
        }

    def resolve(self, label: str) -> str:
        key = name_key(label)
        if key in self.stratum_of_key:
            return self.stratum_of_key[key]
        if not label:
            return label
        name = self._apply_legend(self.name_of_code.get(key, label))
        if name_key(name) in self.stratum_of_key:
            return self.stratum_of_key[name_key(name)]
        return self.stratum_of_letters.get(_strip_punctuation(name), name)

    def _apply_legend(self, label: str) -> str:
        if not (self.legend.classes or self.legend.ignore):
            return label
        legend = LegendSettings(
            classes=self.legend.classes, ignore=self.legend.ignore, codes=self.legend.codes
        )
        # A label that the legend does not list stays as it is, and is not refused.
        legend.rest = self.legend.rest or label
        return labels_to_classes([label], legend)[0]


def _strip_punctuation(name: str) -> str:
    return slug(name).replace("_", "") or name
