"""The `palmap` command: picks a subcommand, and imports only what that one needs."""

import errno
import gc
import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from importlib import import_module
from importlib.metadata import version
from types import ModuleType

import yaml

from palmap.config.schema import COMMANDS
from palmap.core.errors import Incomplete, InputError
from palmap.core.messages import log_to_stderr

BAD_INPUT, INCOMPLETE, INTERRUPTED = 2, 3, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `palmap COMMAND key=value ...`, and return the exit status."""
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"palmap {version('palmap')}" if command == "--version" else _overview())
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label must not crash an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with log_to_stderr(), _without_library_notices(), _sigterm_as_interrupt():
            _dispatch(command, rest)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return INCOMPLETE if isinstance(error, Incomplete) else BAD_INPUT
    except OSError as error:
        unwritten = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)
        remedy = ". Make room, and run the same command again." if unwritten else ""
        print(f"error: {error}{remedy}", file=sys.stderr)
        return BAD_INPUT if error.filename and not unwritten else 1
    except KeyboardInterrupt:
        print("Interrupted. The unfinished run wrote no results.", file=sys.stderr)
        return INTERRUPTED
    return 0


@contextmanager
def _without_library_notices() -> Iterator[None]:
    """What a library will change some day is nothing that a user can act on."""
    with warnings.catch_warnings():
        for kind in () if sys.warnoptions else (FutureWarning, DeprecationWarning):
            warnings.simplefilter("ignore", kind)
        yield


@contextmanager
def _sigterm_as_interrupt() -> Iterator[None]:
    """Clean up when a scheduler ends the job, as on Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _dispatch(command: str, arguments: list[str]) -> None:
    if command not in COMMANDS:
        near = "".join(f" Did you mean {name}?" for name in get_close_matches(command, COMMANDS, 1))
        raise InputError(f'There is no command "{command}".{near} `palmap --help` lists them.')
    from palmap.config import composition

    if {"-h", "--help"} & set(arguments):
        _, summary, example, *_ = COMMANDS[command]
        keys = yaml.safe_dump(composition.defaults(command), sort_keys=False)
        print(f"{summary}.\n\n  palmap {command} {example}\n\nKeys and their defaults:\n\n{keys}")
        return
    # The import waits until the config has proved valid, because torch takes seconds to load.
    module = f"palmap.commands.{command}"
    composition.launch(
        command,
        arguments,
        lambda config: _load(module).run(config),
        lambda config: getattr(_load(module), "check", id)(config),
    )


def _load(name: str) -> ModuleType:
    """Import a module. Looking for garbage in torch would take a quarter of the start and exit."""
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _overview() -> str:
    lines = "\n".join(f"  {name:<9}{command.summary}" for name, command in COMMANDS.items())
    return (
        f"usage: palmap COMMAND [-m] key=value ...\n\n{lines}\n\n"
        "`palmap COMMAND --help` lists a command's keys. -m sweeps over values such as seed=0,1,2."
    )
