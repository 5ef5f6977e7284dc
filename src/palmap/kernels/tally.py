"""Passes over class maps that keep up with their decoding. They run on the CPU, without torch."""

import numpy as np
from numba import njit


@njit(cache=True, nogil=True)
def remap_codes(codes: np.ndarray, table: np.ndarray, unknown: int) -> tuple[np.ndarray, bool]:
    """Return the table's byte for each unsigned code, and whether any of them is `unknown`."""
    found = np.empty(len(codes), np.uint8)
    for p in range(len(codes)):
        found[p] = table[codes[p]]
    lacking, mark = False, np.uint8(unknown)
    for p in range(len(found)):
        lacking |= found[p] == mark
    return found, lacking


@njit(cache=True, nogil=True)
def count_by_row(image: np.ndarray, classes: int) -> np.ndarray:
    """Return (y, class) counts. A pass for each class vectorises, and a histogram does not."""
    counts = np.zeros((len(image), classes), np.int32)
    for y in range(len(image)):
        row, left = image[y], image.shape[1]
        for index in range(classes):
            wanted, count = np.uint8(index), np.int32(0)
            for x in range(len(row)):
                count = np.int32(count + np.int32(row[x] == wanted))
            counts[y, index], left = count, left - count
            if not left:
                break
    return counts


@njit(cache=True, nogil=True)
def block_majority(image: np.ndarray, edge: int) -> np.ndarray:
    """Return the commonest byte of each square. A tie goes to the first to reach that count."""
    found = np.empty((len(image) // edge, image.shape[1] // edge), np.uint8)
    votes, differs = np.zeros(256, np.int32), np.empty(image.shape[1], np.uint8)
    for y in range(len(found)):
        rows = image[y * edge : (y + 1) * edge]
        if edge == 2:
            _majority_of_four(rows[0], rows[1], found[y])
            continue
        top, differs[:] = rows[0], 0
        for below in range(1, edge):
            row = rows[below]
            for x in range(len(row)):
                differs[x] |= row[x] ^ top[x]
        for x in range(found.shape[1]):
            left = np.uint64(x * edge)
            best, mixed, most = top[left], 0, 0
            for k in range(edge):
                at = left + np.uint64(k)
                mixed |= differs[at] | (top[at] ^ best)
            if mixed:
                for row in rows:
                    for k in range(x * edge, (x + 1) * edge):
                        votes[row[k]] += 1
                        if votes[row[k]] > most:
                            best, most = row[k], votes[row[k]]
                for row in rows:
                    for k in range(x * edge, (x + 1) * edge):
                        votes[row[k]] = 0
            found[y, x] = best
    return found


@njit(cache=True, nogil=True)
def _majority_of_four(top: np.ndarray, bottom: np.ndarray, found: np.ndarray) -> None:
    """The paper's unit, in a form without branches, which vectorises."""
    for x in range(len(found)):
        left, right = np.uint64(2 * x), np.uint64(2 * x + 1)
        a, b, c, d = top[left], top[right], bottom[left], bottom[right]
        last = d if (d == b) | (d == c) else a
        third = c if (c == a) | (c == b) else last
        found[x] = a if a == b else third
