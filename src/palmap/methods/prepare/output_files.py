"""The names of the files that `prepare` writes, in its cache and in its output folder."""

QA = "qa.json"
CLEAR_LAND_TABLE = "clear.csv"
FOLDERS = "scenes", "masks", "checks", "mosaics", "sources"

# In the cache, where each scene and each mosaic has a folder.
SCENE = "scene.tif"
MASK = "mask.tif"
PREVIEW = "before.tif"
CONTROL_POINTS = "points.csv"
MOSAIC = "mosaic.tif"
SOURCES = "sources.tif"

# Where each of those goes in the output folder, by the scene's name or the mosaic's year.
SCENE_FILES = {
    SCENE: "scenes/{}.tif",
    MASK: "masks/{}.tif",
    PREVIEW: "checks/{}.tif",
    CONTROL_POINTS: "checks/{}.csv",
}
MOSAIC_FILES = {MOSAIC: "mosaics/{}.tif", SOURCES: "sources/{}.tif"}
