"""What the groups of keys that one config joins have in common."""

from dataclasses import dataclass


@dataclass
class PathSettings:
    path: str | None = None


class ValidatedSettings:
    """Each group checks its own keys after those of the next, so that all of them run."""

    def __post_init__(self) -> None:
        pass
