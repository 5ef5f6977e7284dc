"""The PALM model, its parts, the Lightning modules that train them, and its files.

`palm.Palm` holds the whole model. Observations pass through its parts in this order:

1. A `Preprocessor` fills the gaps and normalises the bands, which gives a `Series`.
2. A `Classifier` runs networks on the series, and `voting` turns their logits into a class.
3. An `Hmm` or a `Crf` decodes each pixel's years together.

A *member* is one of the equally shaped classifiers within a `Network`: the pairwise ensemble has
one for each pair of classes, and a softmax classifier has just one. A *committee* is several
networks, usually with different encoders, whose probabilities are averaged.

The Lightning modules are public. They are imported on first use, so that prediction starts without
Lightning.
"""

from palmap.core.lazy_imports import lazy_attributes

_PUBLIC = {
    "RBM": "palmap.models.lightning_modules.rbm",
    "FineTuning": "palmap.models.lightning_modules.fine_tuning",
    "PairwiseEnsemble": "palmap.models.lightning_modules.fine_tuning",
    "BareSoilFilter": "palmap.models.lightning_modules.fine_tuning",
    "CRF": "palmap.models.lightning_modules.crf",
    "HistoryTuning": "palmap.models.lightning_modules.history_tuning",
    "UTAE": "palmap.models.lightning_modules.utae",
    "load_model": "palmap.models.checkpoint",
}
__all__ = list(_PUBLIC)
__getattr__ = lazy_attributes(__name__, _PUBLIC)
