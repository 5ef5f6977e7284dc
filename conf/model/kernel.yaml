# Kernel ridge regression, for up to a few thousand samples. Options: ridge, samples.
encoder: kernel
ensemble: softmax
