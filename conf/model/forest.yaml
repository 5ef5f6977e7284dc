# A random forest. Options: trees, depth, features.
encoder: forest
ensemble: softmax
