"""The root of the groups of keys that one config joins."""


class Checked:
    """Each group checks its own keys after those of the next, so that all of them run."""

    def __post_init__(self) -> None:
        pass
