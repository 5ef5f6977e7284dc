"""The stages of PALM, their training, and the saved model."""
