"""Trains a PALM model. Start at `model_training.train_model`, which lists the stages in order.

Each stage has a module in `stages`, and runs through the `StageTrainer`. The other modules serve
all stages: DDP, resuming, tracking, evaluation and sweeps.
"""
