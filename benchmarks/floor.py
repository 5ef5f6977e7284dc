"""The least that a prediction costs: decoding alone, and the networks' FLOPs at the best rate."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import stock_pipeline
import torch

EDGE, PRODUCTS = 2048, 300
PRODUCT_FLOPS = PRODUCTS * 2 * EDGE**3


def decode(imagery):
    """Decode each needed layer once, in a process a core: HDF4 cannot use threads."""
    years = stock_pipeline.files_by_year(imagery).values()
    dates = [paths for year in years for paths in year.values()]
    with ProcessPoolExecutor(torch.get_num_threads(), get_context("fork")) as pool:
        list(pool.map(_decode_date, dates, chunksize=4))


def _decode_date(paths):
    with warnings.catch_warnings(action="ignore"):
        stock_pipeline.decode(paths)


def multiply():
    """Do PRODUCT_FLOPS in large float32 products, on all cores."""
    matrix, product = torch.randn(EDGE, EDGE), torch.empty(EDGE, EDGE)
    for _ in range(PRODUCTS):
        torch.mm(matrix, matrix, out=product)


def network_flops(model, out):
    """Count the pairs' networks on every observed pixel-year, and the others where they run."""
    weights, pixel_years = stock_pipeline.Model(model).weights, np.zeros(3)
    for block in out.glob(".evidence/*/*/votes/*.raw"):
        symbol, _, ensemble, species = np.fromfile(block, np.uint8).reshape(4, -1)
        pixel_years += (symbol != 255).sum(), (ensemble == 0).sum(), (species != 255).sum()
    sizes = [
        sum(
            tensor.numel()
            for name, tensor in weights.items()
            if name.startswith(f"{classifier}.networks.0.weights")
        )
        for classifier in ("ensemble", "filter", "species")
    ]
    return 2 * pixel_years @ sizes
