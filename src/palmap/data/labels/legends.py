"""Turns labels, which are land cover types, into the classes of a legend."""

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
    usual: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        usual.setdefault(name_key(label), label)
    spelling = {label: usual[name_key(label)] for label in counts}
    return np.array([spelling[label] for label in labels], dtype=object)


def classes_of(labels: Sequence[str] | np.ndarray, settings: LegendSettings) -> np.ndarray:
    """Return the class of each label. It is empty where the label is empty or ignored."""
    lookup = {name_key(name): name for name in settings.classes}
    claimed: dict[str, str] = {}
    for name, types in settings.classes.items():
        for label in types:
            if claimed.setdefault(name_key(label), name) != name:
                raise InputError(
                    f'legend.classes puts "{label}" in {claimed[name_key(label)]} and in {name}. '
                    "Keep it in one."
                )
    lookup |= claimed | {name_key(label): "" for label in (*settings.ignore, "")}
    # A label map's type may be listed by its code or by its name.
    for code, name in settings.codes.items():
        for alias, known in ((name_key(name), str(code)), (str(code), name_key(name))):
            if known in lookup:
                lookup.setdefault(alias, lookup[known])
    distinct = dict.fromkeys(labels)
    unlisted = [label for label in distinct if name_key(label) not in lookup]
    if unlisted and settings.classes and settings.rest is None:
        raise InputError(
            f"The legend has no class for the labels {format_list(sorted(unlisted))}. Add them to "
            "legend.classes or legend.ignore, or send them all to one class with legend.rest=NAME."
        )
    found = {label: lookup.get(name_key(label), settings.rest or label) for label in distinct}
    return np.array([found[label] for label in labels], dtype=object)


def find_name(name: str, names: Iterable[str]) -> str | None:
    return next((known for known in names if name_key(known) == name_key(name)), None)


def plantation_class(classes: Sequence[str], settings: LegendSettings) -> str | None:
    """Return the class that `legend.plantation` names; by default, any that is called so."""
    if settings.plantation is None:
        return find_name("plantation", classes)
    return _marked("legend.plantation", settings.plantation, classes)


def build_legend(present: Iterable[str], settings: LegendSettings) -> Legend:
    """Make the legend of the classes that have samples: in the order configured, else sorted."""
    found = set(present)
    classes = [name for name in settings.classes if name in found]
    classes += sorted(found - set(classes), key=natural_sort_key)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise InputError(
            f"The usable labels have {len(classes)} classes ({format_list(classes)}), and training "
            f"needs 2 to {MAX_CLASSES}. Check the labels, and legend.classes."
        )
    plantation = plantation_class(classes, settings)
    sieved: tuple[str, ...]
    if settings.sieve is None:
        sieved = (plantation,) if plantation else ()
    else:
        sieved = tuple(_marked("legend.sieve", name, classes) for name in settings.sieve)
    bare_classes = set(classes_of(settings.bare_soil, settings)) & found
    if len(bare_classes) > 1 or plantation in bare_classes:
        raise InputError(
            f"The types in legend.bare_soil fall in {format_list(sorted(bare_classes))}. "
            "They must share one class, which is not the plantation class."
        )
    return Legend(tuple(classes), plantation, next(iter(bare_classes), None), sieved)


def is_bare_soil(labels: np.ndarray, settings: LegendSettings) -> np.ndarray:
    keys = {name_key(name) for name in settings.bare_soil}
    keys |= {name_key(name) for code, name in settings.codes.items() if str(code) in keys}
    return np.array([name_key(label) in keys for label in labels], dtype=bool)


def _marked(key: str, name: str, classes: Sequence[str]) -> str:
    found = find_name(name, classes)
    if found is None:
        raise InputError(f'{key} names "{name}", but the classes are {format_list(classes, 20)}.')
    return found


def natural_sort_key(name: str) -> tuple[float, str]:
    return (int(name) if name.isdecimal() else float("inf"), name_key(name))
