"""Distils a model into one small network for each classifier, which maps far faster."""

import torch
from torch import Tensor

from palmap.core.errors import InputError
from palmap.models.augmentation import Augmentation
from palmap.models.classifier import Classifier
from palmap.models.encoders import EncoderSpec, encoder_specs
from palmap.models.lightning_modules.distillation import Distillation, TaughtBatch
from palmap.models.palm import Palm
from palmap.models.series import Series
from palmap.models.settings import DistilSettings, ModelSettings
from palmap.training.data_modules.batches import Batches
from palmap.training.data_modules.series import SeriesDataModule
from palmap.training.series_store import max_unstreamed_samples
from palmap.training.stage_trainer import StageTrainer

_BATCH_SIZE = 128
_MIN_EPOCH_STEPS = 20
_BLENDS_PER_SAMPLE = 10
_MIN_BLENDS = 12_000
_MAX_PARTNER_SHARE = 0.35
_JITTER = ModelSettings(noise=0.25, date_dropout=0.2, shift_days=0)


def student_spec(settings: DistilSettings) -> EncoderSpec:
    """Return the student's encoder, or refuse one that cannot be taught."""
    keys = ModelSettings.of_encoder(settings.encoder, "softmax", settings.options)
    (spec,) = encoder_specs(keys, section="distil")
    if not list(spec.build((0, 100, 200), bands=2, members=1, outputs=2).parameters()):
        raise InputError(f"distil.encoder={spec.encoder} has no gradient. Choose a network.")
    return spec


def distil(teacher: Palm, data: SeriesDataModule, trainer: StageTrainer) -> Palm:
    """Return a model whose classifiers imitate a teacher's, and which shares its other parts.

    Args:
        teacher: A trained model.
        data: Has the samples that it was trained on, and the `distil` keys.
        trainer: Runs a stage for each classifier.
    """
    settings = data.settings.distil
    features = teacher.features
    trainer.reseed("start")
    specs = [student_spec(settings)]
    student = Palm(features.bands, features.calendar, teacher.legend, specs, pairwise=False)
    student.copy_normalisation(teacher)
    student.hmm = teacher.hmm
    student.hmm_tuned = teacher.hmm_tuned
    student.crf = teacher.crf
    student.history = teacher.history
    student.to(teacher.device)
    for name, classifier in teacher.classifiers().items():
        trainer.reseed(name)
        series = _transfer_set(teacher, name, data)
        batches = _taught_batches(series, classifier, trainer)
        module = Distillation(student, name, settings.learning_rate)
        trainer.fit(name, module, settings.epochs, batches)
    return student


def _transfer_set(teacher: Palm, name: str, data: SeriesDataModule) -> Series:
    """Return the series on which a classifier is imitated: real ones, and blends of those.

    The teacher is nearly sure of its own samples. Blends of two show where it draws the line.
    """
    settings = data.settings
    features = teacher.features
    most = min(settings.distil.samples, max_unstreamed_samples(features, settings.memory_bytes))
    samples = data.tasks[name].samples.subsample(most // 2, settings.seed)
    labelled = features.prepare_series(samples)
    parts = [labelled]
    if name == "ensemble":
        unlabelled = data.training_set.unlabelled.subsample(most // 4, settings.seed)
        parts.append(features.prepare_series(unlabelled.take(unlabelled.observed())))
    room = most - sum(map(len, parts))
    blend_count = min(max(_BLENDS_PER_SAMPLE * len(labelled), _MIN_BLENDS), room)

    class_sizes = samples.info.groupby("class" if name != "species" else "species")["year"]
    weights = torch.tensor(class_sizes.transform("size").to_numpy(float)) ** -settings.model.balance
    first, second = (labelled.take(torch.multinomial(weights, blend_count, True)) for _ in range(2))
    shares = _MAX_PARTNER_SHARE * torch.rand(blend_count, 1, 1).to(teacher.device)
    blends = Series(first.values.lerp(second.values, shares), first.valid)
    jitter = Augmentation(_JITTER, features.calendar, len(features.bands)).to(teacher.device)
    return Series.join([*parts, jitter(blends)])


def _taught_batches(series: Series, teacher: Classifier, trainer: StageTrainer) -> Batches:
    """Return one pass over some series in random batches, with a teacher's probabilities."""
    with torch.no_grad():
        probabilities: Tensor = teacher(series).probabilities.T
    batch_size = trainer.processes.share_of_batch(_BATCH_SIZE)

    def draw() -> TaughtBatch:
        rows = torch.randint(len(series), (batch_size,))
        return TaughtBatch(series.take(rows), probabilities[rows])

    return Batches(draw, max(len(series) // _BATCH_SIZE, _MIN_EPOCH_STEPS))
