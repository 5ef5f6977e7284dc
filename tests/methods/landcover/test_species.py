"""Species and conversion years, from histories of classes."""

import numpy as np

from palmap.core.maps import MISSING as M
from palmap.methods.landcover.species import carry_species_back, conversion_year


def test_species_go_back_to_the_conversion():
    # Standing; felled in the last year; standing, but unseen at the end; never voted plantation.
    planted = np.array([[0, 1, 1], [1, 1, 0], [1, 1, 1], [1, 0, 0]], dtype=bool).T
    observed = np.array([[1, 1, 1], [1, 1, 1], [1, 1, 0], [0, 1, 1]], dtype=bool).T
    last_observed_species = np.array([1, 1, 1, 1], dtype=np.uint8)
    last_voted_species = np.array([2, 2, 2, M], dtype=np.uint8)
    species = carry_species_back(planted, observed, last_observed_species, last_voted_species)
    assert species.T.tolist() == [[M, 1, 1], [2, 2, M], [1, 1, 1], [1, M, M]]


def test_conversion_is_the_last_change_into_the_class():
    classes = np.array(
        [[1, 0, 0, 0], [0, 0, 0, 0], [1, 0, 1, 0], [1, M, 0, 2], [M, 0, 0, 0]], "u1"
    ).T
    years = 2001, 2002, 2003, 2004
    assert conversion_year(classes, years, 0).tolist() == [2002, 0, 2004, 2003, 0]
    assert conversion_year(classes, years, None).tolist() == [2002, 0, 2004, 2004, 0]
