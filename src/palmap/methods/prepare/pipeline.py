"""`palmap prepare`."""

import logging
import shutil
import uuid
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.grid import Grid
from palmap.core.progress import progress
from palmap.core.season import Season
from palmap.data.imagery.grids import choose_grid
from palmap.data.imagery.scene import UNDATED
from palmap.data.imagery.tiles import check_cube_limits
from palmap.data.json_files import read_json, write_json
from palmap.data.maps.masks import AreaMask
from palmap.data.tables.table import write_table
from palmap.engine.job import Job, SkippedTiles, open_job
from palmap.engine.result import RunResult
from palmap.engine.run_folder import output_folder, run_folder
from palmap.methods.prepare import priority
from palmap.methods.prepare.inputs.auxiliary import read_dem
from palmap.methods.prepare.inputs.bare_geotiff import DIGITAL
from palmap.methods.prepare.inputs.discovery import find_references, find_scenes
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.passes import mosaicking
from palmap.methods.prepare.passes import scene_rasters as scene
from palmap.methods.prepare.passes.selecting import select
from palmap.methods.prepare.plans import Plan, lacking, plan_for
from palmap.methods.prepare.settings import PREPARE, STEPS, PrepareSettings
from palmap.methods.prepare.work_cache import Kept, Record, link
from palmap.report.run_page import PAGE, add_page

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_FOLDERS = "scenes", "masks", "checks", "mosaics", "sources"


def prepare_scenes(config: PrepareSettings) -> RunResult:
    out = output_folder(PREPARE, config).resolve()
    own = [out / name for name in _FOLDERS]
    aids = _open_aids(config)
    others = (
        Path(path).expanduser().resolve()
        for path in (config.dem.path, config.terrain.forest)
        if path
    )
    scenes, failed, unreadable = find_scenes(config.data, config, [*own, *others])
    inputs = (layer.file for raw in (*scenes, *aids.references) for layer in raw.layers)
    if inside := [f for f in inputs if any(map(Path(f.disk_path).resolve().is_relative_to, own))]:
        raise InputError(
            f"out: {inside[0]} lies where this run would write. Choose another folder."
        )
    ranks, plans = priority.listed_ranks(config.mosaic.order, scenes), {}
    for raw in _in_season(scenes, config):
        try:
            plans[raw.name] = plan_for(raw, config)
        except InputError as error:
            failed[raw.name] = str(error)
    if not plans:
        raise InputError([*failed.values(), *unreadable][0])
    grid = _mosaic_grid([plan.scene for plan in plans.values()], config)
    for reason in (*unreadable, *failed.values()):
        log.warning("%s", reason)
    for (step, reason), names in lacking(plans.values()).items():
        log.warning("No %s for %s: %s", step, format_list(names, 3), reason)

    products = [*_FOLDERS, *_earlier_files(out), "qa.json", "clear.csv", PAGE]
    with (
        run_folder(PREPARE, config, products) as folder,
        open_job(config, SkippedTiles(False), folder.parent) as job,
    ):
        work = _Work(job, Kept(folder.parent), config, aids, folder)
        records: Record = {
            name: {"pass": False, "reason": reason} for name, reason in failed.items()
        }
        ready = work.prepare(plans, records)
        mosaics = work.mosaic(ready, ranks, grid) if grid else {}
        content = {"format_version": FORMAT_VERSION, "steps": config.wanted, "scenes": records}
        write_json(folder / "qa.json", content | {"mosaics": mosaics, "unreadable": unreadable})
        add_page(PREPARE, config, folder)
    work.kept.drop_the_rest()
    reused = work.kept.counts["scene", True]
    passed = [
        own
        for own in records.values()
        if own["pass"] and own.get("select", {}).get("selected", True)
    ]
    log.info("Scenes that passed: %d%s", len(passed), f"; {reused} were done before" * bool(reused))
    if left := {name: own["reason"] for name, own in records.items() if not own["pass"]}:
        if not passed:
            name, reason = next(iter(left.items()))
            raise InputError(f"No scene passed; qa.json has the figures. {name}: {reason}")
        log.warning("These scenes failed, and qa.json says why: %s", format_list(left))
    return RunResult(folder.parent)


@dataclass
class _Work:
    job: Job
    kept: Kept
    config: PrepareSettings
    aids: scene.Aids
    folder: Path

    def prepare(
        self, plans: Mapping[str, Plan], records: dict[str, Record]
    ) -> dict[mosaicking.Prepared, float]:
        """Add each scene's record, and return the merit of those that pass."""
        chosen, ready, wanted = self._select(plans), {}, self.config.wanted
        taken = [name for name in plans if chosen.get(name, {}).get("selected", True)]
        taken = taken if wanted != ["select"] else []
        with progress("Preparing scenes", len(taken), bar=False) as advance:
            for name, (raw, _, _) in plans.items():
                figures, home = {"select": chosen[name]} if chosen else {}, None
                if name in taken:
                    home, figures = self._prepare(plans[name], figures)
                    advance()
                records[name] = record = _record(raw, figures)
                if not record["pass"]:
                    log.warning("%s failed: %s", name, record["reason"])
                elif home:
                    prepared = mosaicking.Prepared(name, raw.date, home, figures["outline"])
                    ready[prepared] = record["merit"] = figures["merit"]
        return ready

    def mosaic(
        self, ready: Mapping[mosaicking.Prepared, float], ranks: Mapping[str, int], grid: Grid
    ) -> Record:
        by_name, years, records = {own.name: own for own in ready}, defaultdict(list), {}
        for name in priority.in_priority({own.name: ready[own] for own in ready}, ranks):
            years[_year_of(by_name[name].date, self.config)].append(by_name[name])
        for year, scenes in sorted(years.items()):
            identity = [repr(grid), [own.folder.name for own in scenes]]
            lay = partial(mosaicking.mosaic, self.job.runner, grid, scenes, self._scratch())
            if year > 1:  # the year 1 stands for no date
                home, records[str(year)] = self.kept.work("mosaic", identity, lay)
                self._show(home, mosaicking.FILES, str(year))
        rows = [(year, len(own["order"]), own["clear_land_share"]) for year, own in records.items()]
        table = pd.DataFrame(rows, columns=["year", "scenes", "clear_land_share"])
        write_table(self.folder / "clear.csv", table.round(4))
        return records

    def _select(self, plans: Mapping[str, Plan]) -> Record:
        groups, chosen = defaultdict(list), dict[str, Record]()
        for raw, _, _ in plans.values() if "select" in self.config.wanted else ():
            groups[raw.tile, _year_of(raw.date, self.config)].append(raw)
        settings = asdict(self.config.select), self.config.clouds.limits
        with progress("Selecting", len(groups)) as advance:
            for group in groups.values():
                identity = [[raw.identity() for raw in group], settings]
                choose = partial(select, self.job.runner, group, self.config)
                chosen |= self.kept.work("select", identity, choose)[1]
                advance()
        return chosen

    def _prepare(self, plan: Plan, figures: Record) -> tuple[Path | None, Record]:
        shared = plan, self.aids, self.config
        do = partial(scene.prepare_scene, self.job.runner, *shared, self._scratch())
        try:
            home, own = self.kept.work("scene", scene.identity_of(*shared), do)
        except InputError as error:
            return None, figures | {"reason": str(error)}
        self._show(home, scene.FILES, plan.scene.name)
        return home, figures | own

    def _scratch(self) -> Path:
        """Return a new folder. A scene's copies take gigabytes, so the earlier ones go.

        It has a name of its own, as the blocks of a scene that failed may still be written.
        """
        shutil.rmtree(self.job.scratch_root, ignore_errors=True)
        return self.job.scratch_root / uuid.uuid4().hex

    def _show(self, home: Path, files: Mapping[str, str], name: str) -> None:
        for file, place in files.items():
            if (home / file).exists():
                link(home / file, self.folder / place.format(name))


def _open_aids(config: PrepareSettings) -> scene.Aids:
    edits = {"add": config.clouds.add, "delete": config.clouds.delete}
    registers = config.reference.path and "register" in config.wanted
    return scene.Aids(
        find_references(str(config.reference.path)) if registers else [],
        read_dem(config.dem.path) if config.dem.path else None,
        AreaMask("terrain.forest", config.terrain.forest) if config.terrain.forest else None,
        {name: AreaMask(f"clouds.{name}", path) for name, path in edits.items() if path},
    )


def _year_of(date: np.datetime64, config: PrepareSettings) -> int:
    """Return the year in which a date's season starts; 0 outside the season, and 1 for no date."""
    if date == UNDATED:
        return 1
    return int(Season.parse(config.season, config.data.year_start).years(np.array([date]))[0])


def _in_season(scenes: Sequence[RawScene], config: PrepareSettings) -> list[RawScene]:
    timely = [raw for raw in scenes if _year_of(raw.date, config)]
    if scenes and not timely:
        raise InputError(f"{config.data.path} has no date in season={config.season}. Widen it.")
    if len(timely) < len(scenes):
        log.info("%d scenes lie outside the season, and are left out", len(scenes) - len(timely))
    return timely


def _mosaic_grid(scenes: Sequence[RawScene], config: PrepareSettings) -> Grid | None:
    if "mosaic" not in config.wanted or not (dated := [raw for raw in scenes if raw.is_dated]):
        return None
    counted = {raw.level == DIGITAL: raw.name for raw in dated}
    if len(counted) > 1:
        raise InputError(
            f"{counted[True]} holds digital numbers, and {counted[False]} reflectance, so they "
            "make no mosaic. Add the step toa, or set data.scale."
        )
    check_cube_limits(
        "The mosaic", grid := choose_grid([raw.grid for raw in dated], config.data), 1
    )
    return grid


def _record(raw: RawScene, figures: Record) -> Record:
    """Put a scene's figures in the order of the steps, under whether it passes them all."""
    steps = {step: figures[step] for step in STEPS if step in figures}
    reasons = [f"{step}: {own['reason']}" for step, own in steps.items() if not own["pass"]]
    reasons += [figures["reason"]] if "reason" in figures else []
    head = {"pass": not reasons} | ({"reason": reasons[0].rstrip(".") + "."} if reasons else {})
    date = str(raw.date) if raw.is_dated else None
    return head | {"product": raw.product, "date": date, "values": raw.level} | steps


def _earlier_files(out: Path) -> list[str]:
    """Return what an earlier run wrote here, so that none of it passes for this run's."""
    try:
        earlier = read_json(out / "qa.json")
        pairs = (scene.FILES, earlier["scenes"]), (mosaicking.FILES, earlier["mosaics"])
        return [
            p.format(Path(n).name) for files, names in pairs for p in files.values() for n in names
        ]
    except (InputError, OSError, KeyError, TypeError):
        return []
