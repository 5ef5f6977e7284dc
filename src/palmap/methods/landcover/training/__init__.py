"""What `train` does around the training of the stages: its samples, processes and results."""
