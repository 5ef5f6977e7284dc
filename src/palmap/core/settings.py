"""The base classes of all settings, and where the shipped configs lie."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from palmap.core.errors import check_choice, check_range
from palmap.core.sizes import parse_size

IS_PATH = "is_path"
ADDED_DEFAULT = "added_default"


def path_field() -> Any:
    """Return an unset field that names a file or an address, so that it is taken as typed.

    A key that is called `path` needs no such mark.
    """
    return field(default=None, metadata={IS_PATH: True})


def added_field(default: Any) -> Any:
    """Return a field that the first release lacked, and whose default means what that one did.

    At its default it is no part of a run's identity, so that a run of that release still resumes.
    """
    metadata = {ADDED_DEFAULT: default}
    if isinstance(default, list | dict):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass
class PathSettings:
    """A section whose only key is `path`."""

    path: str | None = None


class ValidatedSettings:
    """The root of the settings that combine by inheritance.

    Each subclass calls `super().__post_init__()` first, so that the checks of all bases run.
    """

    def __post_init__(self) -> None:
        pass


@dataclass
class RuntimeSettings(ValidatedSettings):
    """The device, the memory budget and the random seed."""

    device: str = "auto"
    memory: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("device", self.device, ("auto", "cpu", "cuda"))
        if self.memory is not None:
            parse_size("memory", self.memory)
        check_range("seed", self.seed, 0, 2**32 - 1)

    @property
    def memory_bytes(self) -> int:
        """The budget in bytes. If none is set, it is that of training's samples."""
        return parse_size("memory", self.memory or "2GB")


def conf_folder() -> Path:
    """Return conf/: inside the package when installed, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "conf"
    return installed if installed.is_dir() else package.parents[1] / "conf"
