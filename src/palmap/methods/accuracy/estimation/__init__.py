"""Estimating accuracy and area from a labelled sample.

Two tables pass between these modules:

- `samples` has a row a sampling unit. Its columns stratum, map (the map's class) and reference (the
  true class) hold text, which is "" where it is not known.
- `strata` is indexed by the stratum's name. It has the column size, and area_ha if that is known.
"""
