# One deep belief network for each pair of classes, and a majority vote.
ensemble: pairwise
hidden: [158, 64, 20]
