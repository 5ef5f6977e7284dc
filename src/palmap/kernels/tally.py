"""Recodes, counts and coarsens class maps as fast as they decode: on the CPU, without torch."""

import numpy as np
from numba import njit


@njit(cache=True, nogil=True)
def remap_codes(codes: np.ndarray, table: np.ndarray, unknown: int) -> tuple[np.ndarray, bool]:
    """Translate a map's codes into class indices.

    Args:
        codes: (pixel,) unsigned integers.
        table: (code,) uint8, with an entry for every code that can occur.
        unknown: The table's entry for codes that have no class yet.

    Returns:
        The (pixel,) uint8 entries, and whether any of them is `unknown`.
    """
    indices = np.empty(len(codes), np.uint8)
    for p in range(len(codes)):
        indices[p] = table[codes[p]]
    any_unknown = False
    unknown_byte = np.uint8(unknown)
    for p in range(len(indices)):
        any_unknown |= indices[p] == unknown_byte
    return indices, any_unknown


@njit(cache=True, nogil=True)
def count_by_row(image: np.ndarray, classes: int) -> np.ndarray:
    """Return the (y, class) int32 pixel counts of a (y, x) uint8 image of class indices."""
    counts = np.zeros((len(image), classes), np.int32)
    for y in range(len(image)):
        row = image[y]
        uncounted = image.shape[1]
        # A pass for each class vectorises, and a histogram does not.
        for k in range(classes):
            class_byte = np.uint8(k)
            count = np.int32(0)
            for x in range(len(row)):
                count = np.int32(count + np.int32(row[x] == class_byte))
            counts[y, k] = count
            uncounted -= count
            if not uncounted:
                break
    return counts


@njit(cache=True, nogil=True)
def block_majority(image: np.ndarray, edge: int) -> np.ndarray:
    """Return the commonest class in each square of pixels.

    Args:
        image: (y, x) uint8.
        edge: The side of a square, in pixels.

    Returns:
        (y // edge, x // edge) uint8. A tie goes to the class that first reaches that count.
    """
    majority = np.empty((len(image) // edge, image.shape[1] // edge), np.uint8)
    votes = np.zeros(256, np.int32)
    column_varies = np.empty(image.shape[1], np.uint8)
    for y in range(len(majority)):
        rows = image[y * edge : (y + 1) * edge]
        if edge == 2:
            _majority_of_four(rows[0], rows[1], majority[y])
            continue
        top_row = rows[0]
        column_varies[:] = 0
        for below in range(1, edge):
            row = rows[below]
            for x in range(len(row)):
                column_varies[x] |= row[x] ^ top_row[x]
        for x in range(majority.shape[1]):
            first_col = np.uint64(x * edge)
            winner = top_row[first_col]
            is_mixed = 0
            most_votes = 0
            for i in range(edge):
                col = first_col + np.uint64(i)
                is_mixed |= column_varies[col] | (top_row[col] ^ winner)
            if is_mixed:  # a square of one class needs no vote
                for row in rows:
                    for i in range(x * edge, (x + 1) * edge):
                        votes[row[i]] += 1
                        if votes[row[i]] > most_votes:
                            winner = row[i]
                            most_votes = votes[row[i]]
                for row in rows:
                    for i in range(x * edge, (x + 1) * edge):
                        votes[row[i]] = 0
            majority[y, x] = winner
    return majority


@njit(cache=True, nogil=True)
def _majority_of_four(top: np.ndarray, bottom: np.ndarray, majority: np.ndarray) -> None:
    """Vote in squares of 2 by 2, the paper's sampling unit. Without branches, it vectorises.

    Args:
        top, bottom: (x,) uint8, two rows of the image.
        majority: (x // 2,) uint8, written.
    """
    for x in range(len(majority)):
        left_col = np.uint64(2 * x)
        right_col = np.uint64(2 * x + 1)
        first = top[left_col]
        second = top[right_col]
        third = bottom[left_col]
        fourth = bottom[right_col]
        # The first pixel that repeats an earlier one wins.
        from_fourth = fourth if (fourth == second) | (fourth == third) else first
        from_third = third if (third == first) | (third == second) else from_fourth
        majority[x] = first if first == second else from_third
