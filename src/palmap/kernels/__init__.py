"""Array kernels that follow their input's device: Numba on the CPU, CUDA through CuPy on a GPU.

    inputs             scales, gap-fills and whitens a year of imagery for the networks
    evidence           turns yearly votes into log-evidence
    viterbi            the likeliest sequence of classes
    forward_backward   each year's class probabilities; `partition` makes it differentiable
    medians            yearly medians of a spectral index, on the CPU only
    neighbours         sums over the eight pixels around, in torch
    components         connected patches, for the sieve
    tally              counts and majorities of class maps, on the CPU only
    simd/              the CPU kernels that are written in explicit vectors

A module's public function takes tensors and checks them. Its Numba kernels are the private
functions below it, and its CUDA kernels are in the .cu file of the same name (gaps.cu for
`inputs`). Kernels check no bounds, and keep pixels in the innermost loop so that it vectorises.
"""
