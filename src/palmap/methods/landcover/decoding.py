"""The pass that decodes the years of each block together: as histories, or by HMM or CRF."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from palmap.core.blocks import pad_window, slices_within
from palmap.engine.job import Block, Job
from palmap.engine.runner import Step
from palmap.engine.store import BlockStore
from palmap.methods.landcover.histories.blocks import decode_block
from palmap.methods.landcover.mosaics import Mosaic, TileVotes, index_by_tile
from palmap.methods.landcover.post_processing import PostProcessing, Smoother
from palmap.methods.landcover.sieve.patches import replacement_classes
from palmap.methods.landcover.stores import (
    CONVERSION_PROBABILITY,
    CRF_STAGE,
    ENSEMBLE_STAGE,
    FILTERED_STAGE,
    HMM_STAGE,
    MARKS,
    PROBABILITIES,
    REPLACEMENT_CLASSES,
    SMOOTHED_STAGE,
    TileStores,
)
from palmap.methods.landcover.votes.layers import BEST_LAYER, ENSEMBLE_LAYER, SYMBOL_LAYER
from palmap.models.crf import Crf
from palmap.models.hmm import Hmm, decode


def decode_tiles(
    job: Job, mosaics: Sequence[Mosaic], plan: PostProcessing, scratch: Path
) -> dict[str, TileStores]:
    """Find the likeliest history of every pixel. Blocks that a stopped run finished are reused.

    Args:
        job: Runs the blocks.
        mosaics: The tiles, with their votes.
        plan: The smoother, and what else to store.
        scratch: The folder for the stores.

    Returns:
        The stores of each tile, by its name: the smoothed classes, and as the plan needs them the
        other stages, the posterior probabilities, the sieve's replacement classes, and of histories
        the marks and the probability of conversion.
    """
    stores: dict[str, TileStores] = {}
    blocks: list[Block] = []
    for mosaic in mosaics:
        for tile in mosaic.tiles.values():
            stores[tile.name] = _open_stores(tile, plan, scratch / tile.name)
            windows = plan.plan_blocks(job.runner, tile)
            pending = job.pending_windows("smoothing", windows, list(stores[tile.name].values()))
            blocks += [Block(tile.name, window) for window in pending]

    step = _DecodeBlock(plan, index_by_tile(mosaics), stores)
    for block, _ in job.runner.run("Decoding the years", step, blocks):
        for store in stores[block.tile].values():
            store.mark_written(block.window)
    return stores


def _open_stores(tile: TileVotes, plan: PostProcessing, folder: Path) -> TileStores:
    names = [SMOOTHED_STAGE]
    if plan.sieved_classes:
        names.append(REPLACEMENT_CLASSES)
    if plan.keep_stages:
        names += [ENSEMBLE_STAGE, FILTERED_STAGE]
    if plan.history_model:
        names.append(MARKS)
    names += map(_stage_name, plan.compared_smoothers)
    stores = {name: BlockStore(folder / name, len(tile.years)) for name in names}
    if not plan.from_given_maps:
        layer_count = len(tile.years) * plan.class_count
        stores[PROBABILITIES] = BlockStore(folder / PROBABILITIES, layer_count, "float32")
    if plan.history_model:
        stores[CONVERSION_PROBABILITY] = BlockStore(folder / CONVERSION_PROBABILITY, 1, "float32")
    return stores


def _stage_name(smoother: Smoother) -> str:
    return CRF_STAGE if isinstance(smoother, Crf) else HMM_STAGE


@dataclass
class _DecodeBlock(Step[Block, None]):
    """Decodes one block, and writes it to all stores of its tile."""

    plan: PostProcessing
    mosaic_by_tile: dict[str, Mosaic]
    stores: dict[str, TileStores]

    def to(self, device: torch.device) -> None:
        plan = deepcopy(self.plan)
        self.plan = replace(
            plan,
            smoother=plan.smoother and plan.smoother.to(device),
            compared_smoothers=tuple(smoother.to(device) for smoother in plan.compared_smoothers),
        )
        super().to(device)

    def __call__(self, block: Block) -> None:
        plan = self.plan
        mosaic = self.mosaic_by_tile[block.tile]
        layer_count = 1 if plan.from_given_maps else ENSEMBLE_LAYER + 1
        votes = mosaic.read_votes(block.tile, block.window, layer_count)
        if plan.history_model and plan.applies(plan.history_model, len(votes)):
            maps = decode_block(plan.history_model, plan, mosaic, block.tile, block.window)
        else:
            classes, posteriors = self._decode(plan.smoother, block, votes)
            smoothed = votes[:, SYMBOL_LAYER] if plan.keeps_votes else classes
            maps = {SMOOTHED_STAGE: smoothed, PROBABILITIES: posteriors}
            if plan.history_model:  # nothing happens within a single year
                maps[MARKS] = np.zeros_like(smoothed)
                maps[CONVERSION_PROBABILITY] = 0 * posteriors[0, 0]

        if plan.sieved_classes and REPLACEMENT_CLASSES not in maps:
            maps[REPLACEMENT_CLASSES] = replacement_classes(
                maps[PROBABILITIES], maps[SMOOTHED_STAGE], plan.sieved_classes
            )
        if plan.keep_stages:
            maps[ENSEMBLE_STAGE] = votes[:, ENSEMBLE_LAYER]
            maps[FILTERED_STAGE] = votes[:, BEST_LAYER]
        for smoother in plan.compared_smoothers:
            maps[_stage_name(smoother)] = self._decode(smoother, block, votes)[0]
        for name, store in self.stores[block.tile].items():
            store.write(block.window, maps[name])

    def _decode(
        self, smoother: Smoother | None, block: Block, votes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (year, y, x) classes and their (year, class, y, x) probabilities."""
        if not (isinstance(smoother, Hmm | Crf) and self.plan.applies(smoother, len(votes))):
            mosaic = self.mosaic_by_tile[block.tile]
            class_count = self.plan.class_count
            probabilities = mosaic.read_probabilities(block.tile, block.window, class_count)
            return votes[:, BEST_LAYER], probabilities
        if isinstance(smoother, Crf):
            return self._decode_with_crf(smoother, block)
        return self._decode_with_hmm(smoother, block, votes[:, SYMBOL_LAYER])

    def _decode_with_crf(self, crf: Crf, block: Block) -> tuple[np.ndarray, np.ndarray]:
        plan = self.plan
        mosaic = self.mosaic_by_tile[block.tile]
        padded_window = pad_window(block.window, plan.crf_halo)
        probabilities = torch.as_tensor(
            mosaic.read_probabilities(block.tile, padded_window, plan.class_count),
            device=self.device,
        )
        classes, posteriors = crf.decode(probabilities, plan.crf.neighbourhood, plan.crf.iterations)
        rows, cols = slices_within(padded_window, block.window)
        return classes[..., rows, cols].cpu().numpy(), posteriors[..., rows, cols].cpu().numpy()

    def _decode_with_hmm(
        self, hmm: Hmm, block: Block, symbols: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        years = self.mosaic_by_tile[block.tile].tiles[block.tile].years
        histories = np.ascontiguousarray(symbols).reshape(len(years), -1)
        # Neighbours often share their whole history, so each run of them is decoded once.
        starts_run = np.r_[True, (histories[:, 1:] != histories[:, :-1]).any(axis=0)]
        run_of_pixel = (starts_run.cumsum() - 1).reshape(symbols.shape[1:])
        run_histories = torch.as_tensor(histories.compress(starts_run, axis=1), device=self.device)
        classes, posteriors = decode(hmm, run_histories, np.diff(years).tolist())
        return (
            classes.cpu().numpy().take(run_of_pixel, axis=-1),
            posteriors.cpu().numpy().take(run_of_pixel, axis=-1),
        )
