"""`palmap inspect`: prints the sensor, grid, dates, bands and problems of an input."""

from palmap.core.errors import InputError
from palmap.data.inspection import describe_input
from palmap.engine.settings import RunSettings


def run(settings: RunSettings) -> None:
    """Print the description. A file that cannot be read is then an error."""
    description = describe_input(settings.data, settings.verify)

    problems = [*description.faults, *description.problems]
    heading = "problems:" if problems else "problems: none"
    print(*description.lines, heading, *(f"  {problem}" for problem in problems), sep="\n")
    if description.faults:
        message, *other_faults = description.faults
        if other_faults:
            message += f" {len(other_faults)} more cannot be read either, and are listed above."
        raise InputError(message)
