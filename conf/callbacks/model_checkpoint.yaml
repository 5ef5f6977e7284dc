# Lightning's own checkpoint of each classifier's best epoch, under out/lightning/STAGE/checkpoints.
model_checkpoint:
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  monitor: validation_loss
