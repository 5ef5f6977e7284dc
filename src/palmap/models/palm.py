"""The trained PALM model: everything that turns one pixel-year into a vote."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from palmap.core.calendar import Calendar
from palmap.core.legend import Legend
from palmap.core.maps import MISSING
from palmap.core.samples import Samples
from palmap.core.stopping import raise_if_stopped
from palmap.kernels.inputs import preprocess
from palmap.models.classifier import Classifier
from palmap.models.crf import Crf
from palmap.models.encoders import EncoderSpec
from palmap.models.features import Preprocessor
from palmap.models.hmm import Hmm
from palmap.models.prediction import Predictor
from palmap.models.series import Series
from palmap.models.voting import Decision

CHUNK_BYTES, _GPU_CHUNK_BYTES = 30 * 2**20, 2**28  # of series that are prepared at a time
_NETWORK_BYTES = 50e6  # the activations of one batch, and the votes of one chunk


class Votes(NamedTuple):
    """The result for each pixel-year: uint8 indices, MISSING (or NaN) where it is unobserved.

    Attributes:
        ensemble: The best class before the bare-soil filter.
        symbol: The filtered vote, which may be "unknown". The HMM observes this.
        best: The filtered vote with ties resolved.
        species: The likeliest species, where it was asked for or `best` is plantation.
        probabilities: (class, pixel) float32.
    """

    ensemble: Tensor
    symbol: Tensor
    best: Tensor
    species: Tensor
    probabilities: Tensor


class Palm(nn.Module):
    """The ensemble, with a bare-soil filter and a species classifier if the legend has those.

    Lightning modules train its parts. It is not one itself, so that prediction and its workers
    start without Lightning, whose import takes longer than torch's.

    Attributes:
        hmm: None if the model was trained without one.
        hmm_tuned: Whether it was tuned on votes, which takes imagery of several years.
        crf: None if the model was trained without one.
    """

    def __init__(
        self,
        bands: Sequence[str],
        calendar: Calendar,
        legend: Legend,
        specs: Sequence[EncoderSpec],
        pairwise: bool,
    ) -> None:
        super().__init__()
        self.legend, self.specs = legend, tuple(specs)
        self.features = Preprocessor(bands, calendar)
        classifier = partial(Classifier, specs, calendar.days, len(bands))
        self.ensemble = classifier(len(legend.classes), pairwise)
        self.filter = classifier(2, pairwise=False) if legend.bare_soil else None
        self.species = classifier(len(legend.species), pairwise=False) if legend.species else None
        self.hmm: Hmm | None = None
        self.hmm_tuned = False
        self.crf: Crf | None = None

    @property
    def device(self) -> torch.device:
        return self.features.centre.device

    def memory_needs(self) -> tuple[int, int]:
        """Return the bytes that classifying a block takes: whatever its size, and for each pixel."""
        return int(CHUNK_BYTES + _NETWORK_BYTES), 32 + 8 * len(self.legend.classes)

    def classifiers(self) -> dict[str, Classifier]:
        every = {"ensemble": self.ensemble, "filter": self.filter, "species": self.species}
        return {stage: part for stage, part in every.items() if part is not None}

    def fingerprint(self) -> str:
        """Digest all on which the votes depend. The models across years are no part of that."""
        features = self.features
        about = features.bands, features.calendar, features.checks_scale, self.legend, self.specs
        digest = hashlib.blake2b(repr(about).encode(), digest_size=16)
        for name, tensor in self.state_dict().items():
            if not name.startswith("crf."):
                digest.update(name.encode() + tensor.cpu().numpy().tobytes())
        return digest.hexdigest()

    @torch.no_grad()
    def forward(
        self,
        stored: Tensor,
        days: Tensor,
        needs_species: Tensor | None = None,
        coding: Tensor | None = None,
        soft: bool = True,
        likely: Tensor | None = None,
    ) -> Votes:
        """Classify (day, band, pixel) observations of one mapping year.

        Args:
            days: Days since the start of the year.
            needs_species: (pixel,) where to name a species whatever the vote.
            coding: As `Features.preparation` takes it, if the numbers are not physical values.
            soft: Without it the probabilities have no rows, and fewer networks run.
            likely: (pixel,) a guess at the class, or MISSING. It changes only the speed.
        """
        stored, count = stored.to(self.device, non_blocking=True), stored.shape[2]
        how, classes = self.features.preprocessing(days, coding), self.ensemble.classes
        indices = torch.full((4, count), MISSING, dtype=torch.uint8, device=self.device)
        probabilities = torch.full((classes * soft, count), torch.nan, device=self.device)
        plantation, tally = self.legend.plantation_index, torch.arange(classes)
        chunk = (_GPU_CHUNK_BYTES if stored.is_cuda else CHUNK_BYTES) // self.features.sample_bytes
        predictors = {part: Predictor(part) for part in self.classifiers().values()}
        ensemble, room = predictors[self.ensemble], None

        def ask(series: Series, rows: Tensor, classifier: Classifier, which: Tensor) -> Decision:
            own = predictors[classifier]
            return (own.decide if soft else own.vote)(series, rows[which])

        for start in range(0, count, chunk):
            raise_if_stopped()
            run = slice(start, start + chunk)
            series = Series(*preprocess(stored, how, run, room))
            room, own = series.values, indices[:, run]
            rows = torch.nonzero(~series.values[:, 0, 0].isnan())[:, 0]
            if soft:
                decision = ensemble.decide(series, rows)
            else:
                guess = (
                    None if likely is None else likely[run].to(self.device).index_select(0, rows)
                )
                order = tally.argsort(descending=True).tolist()
                decision = ensemble.vote(series, rows, order, guess)
                tally += torch.bincount(decision.best, minlength=classes).cpu()
            own[0].scatter_(0, rows, decision.best.byte())
            decision = self.filtered(decision, partial(ask, series, rows))
            own[1].scatter_(0, rows, decision.vote.byte())
            own[2].scatter_(0, rows, decision.best.byte())
            probabilities[:, run][:, rows] = decision.probabilities
            if self.species is not None and plantation is not None:
                asked = own[2] == plantation
                if needs_species is not None:
                    asked |= needs_species[run].to(self.device) & (own[2] != MISSING)
                rows = torch.nonzero(asked)[:, 0]
                own[3].scatter_(0, rows, predictors[self.species].vote(series, rows).best.byte())
        return Votes(indices[0], indices[1], indices[2], indices[3], probabilities)

    def classify(self, samples: Samples, needs_species: Tensor | None = None) -> Votes:
        """Classify samples, and return the result on the CPU."""
        days, parts = torch.tensor(samples.days), []
        for run in samples.chunks():
            asked = None if needs_species is None else needs_species[run]
            parts.append(self(torch.as_tensor(samples.read(run)), days, asked))
        return Votes(*(torch.cat(part, dim=-1).cpu() for part in zip(*parts, strict=True)))

    def filtered(
        self, decision: Decision, ask: Callable[[Classifier, Tensor], Decision]
    ) -> Decision:
        """Move plantation votes that the fourth classifier takes for bare soil (section 3.1.4).

        Args:
            ask: Runs a classifier on the samples at some positions of the decision.
        """
        plantation = self.legend.plantation_index
        if self.filter is None or plantation is None or self.legend.bare_soil is None:
            return decision
        soil = self.legend.classes.index(self.legend.bare_soil)
        symbol, best, probabilities = (part.clone() for part in decision)
        voted = torch.nonzero(best == plantation)[:, 0]
        second = ask(self.filter, voted)
        if len(probabilities):
            moved = decision.probabilities[plantation, voted] * second.probabilities[1]
            probabilities[plantation, voted] -= moved
            probabilities[soil, voted] += moved
        bare = voted[second.best == 1]
        best[bare] = soil
        symbol[bare[symbol[bare] == plantation]] = soil
        return Decision(symbol, best, probabilities)
