# Ends a classifier's training by its macro F1. `trainer.patience` does that by the loss, and keeps
# each member's best epoch; whichever comes first ends it.
early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: validation_macro_f1
  mode: max
  patience: 5
