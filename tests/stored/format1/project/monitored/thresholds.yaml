# An index is a sum of bands, each times its coefficient. In each year it has four limits:
# [non-forest below, forest from, forest to, non-forest above]. Edit this file, and give it as
# thresholds.path. A year that you delete is matched again, to the base year.
format_version: 1
zones:
  all:
    indices:
    - {red: -1, nir: 1}
    base_year: 2004
    years:
      2001:
      - [0.224575, 0.244268, 0.293658, 0.313351]
      2002:
      - [0.225747, 0.245477, 0.294959, 0.314689]
      2003:
      - [0.224703, 0.24432, 0.293516, 0.313132]
      2004:
      - [0.22418, 0.24375, 0.292832, 0.312402]
      2005:
      - [0.224188, 0.243755, 0.292827, 0.312394]
