# Table 2 of the PALM paper: the 19 land cover types of the RSPO maps in three classes.
classes:
  plantation: [Oil Palm Plantation, Timber Plantation, Rubber Plantation]
  forest: [Disturbed Upland Forest, Undisturbed Upland Forest, Undisturbed Swamp Forest]
  other:
    - Coastal Fish Pond
    - Dry Cultivated Land
    - Mixed Tree Crops
    - Rice Fields
    - Settlements
    - Mining
    - Upland Grassland
    - Upland Shrub land
    - Swamp Grassland
    - Swamp Shrub land
    - Water Bodies
    - Disturbed Mangrove
    - Disturbed Swamp Forest

plantation: plantation
bare_soil: [Upland Grassland, Upland Shrub land, Swamp Grassland, Swamp Shrub land]

# The paper gives no raster codes. These number the rows of its table; legend.path can replace them.
codes:
  1: Oil Palm Plantation
  2: Timber Plantation
  3: Rubber Plantation
  4: Coastal Fish Pond
  5: Dry Cultivated Land
  6: Mixed Tree Crops
  7: Rice Fields
  8: Settlements
  9: Mining
  10: Upland Grassland
  11: Upland Shrub land
  12: Swamp Grassland
  13: Swamp Shrub land
  14: Water Bodies
  15: Disturbed Mangrove
  16: Disturbed Swamp Forest
  17: Disturbed Upland Forest
  18: Undisturbed Upland Forest
  19: Undisturbed Swamp Forest

# The codes of labels.plantation_map.
species:
  1: oil palm
  2: acacia
  3: rubber
  4: coconut palm
