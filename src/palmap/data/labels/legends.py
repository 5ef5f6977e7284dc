"""Turns labels, which are land cover types, into the classes of a legend.

Names match whatever their case and spacing: they are compared by `name_key`.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.core.legend import Legend, name_key
from palmap.core.limits import MAX_CLASSES
from palmap.data.settings import LegendSettings


def unify_spelling(labels: np.ndarray) -> np.ndarray:
    """Give labels that differ only in case or spacing their commonest spelling."""
    counts = Counter(labels)
    commonest_by_key: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        commonest_by_key.setdefault(name_key(label), label)
    spellings = {label: commonest_by_key[name_key(label)] for label in counts}
    return np.array([spellings[label] for label in labels], dtype=object)


def labels_to_classes(labels: Sequence[str] | np.ndarray, settings: LegendSettings) -> np.ndarray:
    """Return the class name of each label. It is empty where the label is empty or ignored.

    A label that the legend does not list goes to `legend.rest`. Without that it is an error, or,
    if the legend lists no classes at all, a class by itself.
    """
    class_by_key = _class_lookup(settings)
    distinct_labels = dict.fromkeys(labels)
    unlisted = [label for label in distinct_labels if name_key(label) not in class_by_key]
    if unlisted and settings.classes and settings.rest is None:
        raise InputError(
            f"The legend has no class for the labels {format_list(sorted(unlisted))}. Add them to "
            "legend.classes or legend.ignore, or send them all to one class with legend.rest=NAME."
        )
    class_by_label = {
        label: class_by_key.get(name_key(label), settings.rest or label)
        for label in distinct_labels
    }
    return np.array([class_by_label[label] for label in labels], dtype=object)


def find_name(name: str, candidates: Iterable[str]) -> str | None:
    """Return the first candidate that is `name` in some spelling, or None."""
    key = name_key(name)
    return next((candidate for candidate in candidates if name_key(candidate) == key), None)


def plantation_class(classes: Sequence[str], settings: LegendSettings) -> str | None:
    """Return the class that `legend.plantation` names; by default, any called "plantation"."""
    if settings.plantation is None:
        return find_name("plantation", classes)
    return _require_class("legend.plantation", settings.plantation, classes)


def build_legend(sample_classes: Iterable[str], settings: LegendSettings) -> Legend:
    """Make the legend of the classes that have samples: in the order configured, else sorted."""
    present = set(sample_classes)
    classes = [name for name in settings.classes if name in present]
    classes += sorted(present - set(classes), key=natural_sort_key)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise InputError(
            f"The usable labels have {len(classes)} classes ({format_list(classes)}), and training "
            f"needs 2 to {MAX_CLASSES}. Check the labels, and legend.classes."
        )
    plantation = plantation_class(classes, settings)
    sieved = _sieved_classes(classes, plantation, settings)
    bare_soil = _bare_soil_class(classes, plantation, settings)
    return Legend(tuple(classes), plantation, bare_soil, sieved)


def is_bare_soil(labels: np.ndarray, settings: LegendSettings) -> np.ndarray:
    """Tell which labels are types that `legend.bare_soil` lists, by name or by code."""
    keys = {name_key(name) for name in settings.bare_soil}
    keys |= {name_key(name) for code, name in settings.codes.items() if str(code) in keys}
    return np.array([name_key(label) in keys for label in labels], dtype=bool)


def natural_sort_key(name: str) -> tuple[float, str]:
    """Return a key that sorts whole numbers by value, and then other names alphabetically."""
    number = int(name) if name.isdecimal() else float("inf")
    return number, name_key(name)


def _class_lookup(settings: LegendSettings) -> dict[str, str]:
    """Return the class for the `name_key` of each label that the legend knows; empty if ignored."""
    class_by_type: dict[str, str] = {}
    for class_name, types in settings.classes.items():
        for label in types:
            first_class = class_by_type.setdefault(name_key(label), class_name)
            if first_class != class_name:
                raise InputError(
                    f'legend.classes puts "{label}" in {first_class} and in {class_name}. '
                    "Keep it in one."
                )
    class_by_key = {name_key(class_name): class_name for class_name in settings.classes}
    class_by_key |= class_by_type
    class_by_key |= {name_key(label): "" for label in (*settings.ignore, "")}
    # A label map's type may be listed by its code or by its name.
    for code, type_name in settings.codes.items():
        if str(code) in class_by_key:
            class_by_key.setdefault(name_key(type_name), class_by_key[str(code)])
        elif name_key(type_name) in class_by_key:
            class_by_key[str(code)] = class_by_key[name_key(type_name)]
    return class_by_key


def _sieved_classes(
    classes: Sequence[str], plantation: str | None, settings: LegendSettings
) -> tuple[str, ...]:
    if settings.sieve is not None:
        return tuple(_require_class("legend.sieve", name, classes) for name in settings.sieve)
    return (plantation,) if plantation else ()


def _bare_soil_class(
    classes: Sequence[str], plantation: str | None, settings: LegendSettings
) -> str | None:
    bare_classes = set(labels_to_classes(settings.bare_soil, settings)) & set(classes)
    if len(bare_classes) > 1 or plantation in bare_classes:
        raise InputError(
            f"The types in legend.bare_soil fall in {format_list(sorted(bare_classes))}. "
            "They must share one class, which is not the plantation class."
        )
    return next(iter(bare_classes), None)


def _require_class(key: str, name: str, classes: Sequence[str]) -> str:
    """Return the class that the setting `key` calls `name`, or refuse the setting."""
    class_name = find_name(name, classes)
    if class_name is None:
        raise InputError(f'{key} names "{name}", but the classes are {format_list(classes, 20)}.')
    return class_name
