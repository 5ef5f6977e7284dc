# Training curves and the config go to Weights & Biases.
kind: wandb
project: palmap
offline: false
