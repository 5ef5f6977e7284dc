"""Starts a new model from the weights of a trained one, whose classes may be others."""

from copy import deepcopy

from palmap.core.legend import name_key
from palmap.models.networks import HEAD_TENSOR_COUNT, GrownNetwork, Network
from palmap.models.palm import Palm


def warm_start(model: Palm, source: Palm) -> None:
    """Copy the normalisation, every encoder, and the heads' rows for the classes that both know.

    Both models have the same encoders. Each member starts from the source's member with which it
    shares the most classes, and a classifier that the source lacks starts from its ensemble. A
    forest has nothing to carry over, and is grown anew.
    """
    model.copy_normalisation(source)
    source_classifiers = source.classifiers()
    for stage, classifier in model.classifiers().items():
        source_stage = stage if stage in source_classifiers else "ensemble"
        source_classifier = source_classifiers[source_stage]
        source_names = _output_names(source, source_stage)
        for member, names in enumerate(_output_names(model, stage)):
            source_member, source_outputs = _match_member(names, source_names)
            networks = zip(classifier.committee(), source_classifier.committee(), strict=True)
            for network, source_network in networks:
                if not isinstance(network, GrownNetwork):
                    _copy_member(network, member, source_network, source_member, source_outputs)


def copy_spatial_decoder(model: Palm, source: Palm) -> None:
    """Give a model the source's spatial decoder, if that has one for the same classes."""
    if source.spatial and source.legend.classes == model.legend.classes:
        model.spatial = deepcopy(source.spatial).to(model.device)
        model.spatial.temperature.fill_(1)


def _output_names(model: Palm, stage: str) -> list[list[str]]:
    """Return a name for each output of each member. None equals a name of another stage."""
    class_names = {
        "ensemble": model.legend.classes,
        "filter": ("plantation", "bare soil"),
        "species": model.legend.species,
    }[stage]
    member_classes = model.classifiers()[stage].member_classes.tolist()
    return [
        [f"{stage} {name_key(class_names[index])}" for index in classes]
        for classes in member_classes
    ]


def _match_member(names: list[str], source_names: list[list[str]]) -> tuple[int, dict[int, int]]:
    """Return the source's member that shares most names, and its output for each shared one."""
    shared_counts = [len(set(candidate) & set(names)) for candidate in source_names]
    source_member = shared_counts.index(max(shared_counts))
    source_outputs = {
        output: source_names[source_member].index(name)
        for output, name in enumerate(names)
        if name in source_names[source_member]
    }
    return source_member, source_outputs


def _copy_member(
    network: Network,
    member: int,
    source_network: Network,
    source_member: int,
    source_outputs: dict[int, int],
) -> None:
    """Copy a member's encoder whole, and of its head the outputs in `source_outputs`."""
    tensor_pairs = list(
        zip(network.tensors_of(member), source_network.tensors_of(source_member), strict=True)
    )
    for target, source in tensor_pairs[:-HEAD_TENSOR_COUNT]:
        target.copy_(source)
    for target, source in tensor_pairs[-HEAD_TENSOR_COUNT:]:
        target[list(source_outputs)] = source[list(source_outputs.values())].to(target.device)
