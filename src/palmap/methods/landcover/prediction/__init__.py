"""What `predict` does before post-processing: it sets the model up, and runs it on the input."""
