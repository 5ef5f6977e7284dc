"""CPU kernels in explicit vectors, for the two steps that take most of a prediction's time.

    instructions    the LLVM instructions under `vectors` and `panels`
    vectors         sixteen floats as one value in Numba
    panels          matrix products whose sums stay in registers
    dense           a belief network's forward pass
    preprocessing   scaling, gap filling, clipping and whitening, in one pass

Such code is hard to read, so it lives only here, and only where it pays. The dense kernel saves
35 % of a whole `predict` job against torch, and the vectors of the preprocessing kernel a further
4 % against a plain Numba loop. Each was timed as a share of one job, on a simulated MODIS tile of
1024 by 1024 pixels and 14 years, with two cores of an AMD EPYC with AVX2: see
benchmarks/fast_paths.py.

Numba's cache does not notice a change in a file that a kernel only calls. After editing any of the
first three, delete this folder's __pycache__.
"""
