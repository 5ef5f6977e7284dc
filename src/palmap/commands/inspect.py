"""`palmap inspect`."""

from palmap.commands.config import Config
from palmap.data.inspection import describe_cube, describe_table
from palmap.data.series import SeriesTable
from palmap.data.sources import open_data


def run(config: Config) -> None:
    source = open_data(config.data)
    if isinstance(source, SeriesTable):
        descriptions = [describe_table(source, config.data)]
    else:
        descriptions = [describe_cube(cube, config.data) for cube in source]
    print("\n\n".join("\n".join(lines) for lines in descriptions))
