"""The demos, which run the methods on a simulated landscape and score them against its truth."""
