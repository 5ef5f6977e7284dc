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

    It does if its path has the tile's number, or every word that the tile's own paths share.

    Args:
        tiles: The paths of each tile's good files.
        faults: The message for each bad file's path.
    """
    if not faults:
        return {}
    bad = {_words(path): fault for path, fault in reversed(list(faults.items())) if path}
    blamed = {}
    for name, paths in tiles.items():
        shared = frozenset.intersection(*map(_words, paths))
        number = re.sub(r"^p(\d{3})r(\d{3})$|^t(\d\d[a-z]{3})$", r"\1\2\3", name.lower())
        numbered = re.fullmatch(r"h\d\dv\d\d|\d{6}|\d\d[a-z]{3}", number)
        for words, fault in bad.items():
            if shared <= words or (numbered and {number, f"t{number}"} & words):
                blamed[name] = fault
    return blamed


def _words(path: str) -> frozenset[str]:
    whole = ProductFile(path).path
    own = (w for w in slug(whole.name).split("_") if not (role_in_name(w) or flags_for_name(w)))
    words = (*slug(str(whole.parent)).split("_"), *own)
    return frozenset(word for word in words if not _INCIDENTAL.fullmatch(word))
