"""Starts a new model from a saved one, whose classes may be others."""

from palmap.core.legend import name_key
from palmap.models.classifier import Classifier
from palmap.models.encoders.forest import Forest
from palmap.models.palm import Palm


def warm_start(model: Palm, saved: Palm) -> None:
    """Copy the normalisation, every encoder, and the heads' rows for the classes that both know.

    Both models have the same encoders. A forest has nothing to carry over, and is grown anew.
    """
    model.features.load_state_dict(saved.features.state_dict())
    known = saved.classifiers()
    for stage, classifier in model.classifiers().items():
        origin = stage if stage in known else "ensemble"
        theirs = _named_tasks(saved, origin)
        for member, wanted in enumerate(_named_tasks(model, stage)):
            nearest = max(range(len(theirs)), key=lambda m: len(set(theirs[m]) & set(wanted)))
            rows = {
                i: theirs[nearest].index(n) for i, n in enumerate(wanted) if n in theirs[nearest]
            }
            _copy_member(classifier, member, known[origin], nearest, rows)


def _named_tasks(model: Palm, stage: str) -> list[list[str]]:
    legend = model.legend
    names = {"ensemble": legend.classes, "species": legend.species}.get(stage, ("kept", "bare"))
    tasks = model.classifiers()[stage].tasks.tolist()
    return [[f"{stage} {name_key(names[index])}" for index in task] for task in tasks]


def _copy_member(
    target: Classifier, member: int, source: Classifier, origin: int, rows: dict[int, int]
) -> None:
    for new, old in zip(target.committee(), source.committee(), strict=True):
        if isinstance(new, Forest):
            continue
        pairs = list(zip(new.tensors_of(member), old.tensors_of(origin), strict=True))
        for own, start in pairs[:-2]:
            own.copy_(start)
        for own, start in pairs[-2:]:
            own[list(rows)] = start[list(rows.values())].to(own.device)
