"""Tells by its path which tile a file belongs to, when the file itself cannot say."""

import re
from collections.abc import Collection, Mapping

from palmap.data.bands import role_in_name, slug
from palmap.data.rasters.files import ProductFile
from palmap.data.sensors.quality import flags_for_name

# Years, dates, times of processing, numbers of bands, and kinds of file.
_INCIDENTAL = re.compile(r"(a|doy)?(19|20)\d\d(\d{3,4}(t?\d{6})?)?|b\d+a?|\d0m|tiff?|jp2|hdf")


def tiles_of_bad_files(
    tiles: Mapping[str, Collection[str]], faults: Mapping[str, str]
) -> dict[str, str]:
    """Return a message for each tile that a bad file belongs to.

    A file belongs to a tile if its path has the tile's number, or every word that the paths of
    the tile's good files share.

    Args:
        tiles: The paths of each tile's good files.
        faults: The message for each bad file's path.
    """
    if not faults:
        return {}
    # Of bad files with the same words, the first gives the message.
    fault_by_words = {
        _telling_words(path): fault for path, fault in reversed(list(faults.items())) if path
    }
    fault_by_tile = {}
    for name, paths in tiles.items():
        shared_words = frozenset.intersection(*map(_telling_words, paths))
        # As a product's name spells it: p118r062 is 118062, and t49mdt is 49mdt.
        number = re.sub(r"^p(\d{3})r(\d{3})$|^t(\d\d[a-z]{3})$", r"\1\2\3", name.lower())
        is_numbered = re.fullmatch(r"h\d\dv\d\d|\d{6}|\d\d[a-z]{3}", number)
        for words, fault in fault_by_words.items():
            if shared_words <= words or (is_numbered and {number, f"t{number}"} & words):
                fault_by_tile[name] = fault
    return fault_by_tile


def _telling_words(location: str) -> frozenset[str]:
    """Return the words of a path that may tell its tile: none that names a date or a band."""
    path = ProductFile(location).path
    folder_words = slug(str(path.parent)).split("_")
    file_words = [
        word
        for word in slug(path.name).split("_")
        if not (role_in_name(word) or flags_for_name(word))
    ]
    return frozenset(word for word in folder_words + file_words if not _INCIDENTAL.fullmatch(word))
