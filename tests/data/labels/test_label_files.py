"""However the labels were saved, `extract` gives the clean file's series."""

import gzip
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
from affine import Affine

from tests.builders import ORIGIN, palmap, write_tif

LABELS = ["Formação", "=1+1", "+b", "-c", "@d"]


@pytest.fixture(scope="module")
def points(estate):
    longitude, latitude = estate.grid.centres(np.arange(1, 6), np.arange(2, 12, 2))
    return pd.DataFrame(
        {
            "sample_id": [3, 10, 11, 25, 40],
            "longitude": longitude.round(6),
            "latitude": latitude.round(6),
            "label": LABELS,
            "start_date": "2002-03-14",
            "end_date": "2002-04-30",
        }
    )


def extracted(estate, labels, *settings):
    out = labels.with_name(f"{labels.name}.out")
    keys = f"data.path={estate.cube}", f"labels.path={labels}", f"out={out}"
    assert palmap("extract", *keys, *settings) == 0
    return out / "series.csv"


@pytest.fixture(scope="module")
def clean(estate, points, tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "points.csv"
    points.to_csv(path, index=False)
    return extracted(estate, path)


def shapes_of(points, crs=4326):
    geometry = geopandas.points_from_xy(points["longitude"], points["latitude"], crs=4326)
    frame = points.drop(columns=["longitude", "latitude"])
    return geopandas.GeoDataFrame(frame, geometry=geometry).to_crs(crs)


def as_workbook(points, path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes on the survey"])
    sheet = workbook.create_sheet("Plots")
    for row in (["Plots of 2002"], [], [" ID", "Lon", "LAT", "Class ", "From", "To"]):
        sheet.append(row)
    dated = points.astype({"start_date": "datetime64[s]", "end_date": "datetime64[s]"})
    for row in dated[::-1].itertuples(index=False):
        sheet.append(row)
        sheet.append([])
    workbook.save(path)


def as_kml(points, path):
    def placemark(row):
        fields = {"id": row.sample_id, "from": row.start_date, "to": row.end_date}
        data = "".join(
            f'<Data name="{name}"><value>{text}</value></Data>' for name, text in fields.items()
        )
        point = f"<Point><coordinates>{row.longitude},{row.latitude},0</coordinates></Point>"
        return f"<Placemark><name>{row.label}</name><ExtendedData>{data}</ExtendedData>{point}</Placemark>"  # noqa: E501

    folders = "".join(
        f"<Folder><name>Day {number}</name>{''.join(map(placemark, rows.itertuples()))}</Folder>"
        for number, rows in enumerate((points[:2], points[2:]))
    )
    text = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{folders}</Document></kml>'
    if path.suffix == ".kml":
        path.write_text(text, encoding="utf-8")
    else:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("doc.kml", text)


def as_zipped_shapefile(points, path):
    shapes_of(points, 32749).to_file(path.with_suffix(".shp"))
    files = [file for file in path.parent.iterdir() if file.suffix != ".cpg"]
    with zipfile.ZipFile(path, "w") as archive:
        for file in files:
            archive.write(file, f"plots/{file.name}")


def as_european(points, path):
    text = points.replace({"2002-03-14": "14.03.2002", "2002-04-30": "30.04.2002"}).to_csv(
        index=False, sep=";", decimal=","
    )
    path.write_bytes(gzip.compress(f"Parcelles\r\n\r\n{text}".encode("cp1252")))


def as_typed_parquet(points, path):
    points.astype({"end_date": "datetime64[s]"})[::-1].to_parquet(path)


WRITERS = {
    "p.xlsx": as_workbook,
    "p.kml": as_kml,
    "p.kmz": as_kml,
    "p.zip": as_zipped_shapefile,
    "p.csv.gz": as_european,
    "p.tsv": lambda points, path: points.to_csv(path, sep="\t", encoding="utf-16", index=False),
    "p.parquet": as_typed_parquet,
    "geo.parquet": lambda points, path: shapes_of(points, 3857).to_parquet(path),
    "wkt.csv": lambda points, path: shapes_of(points).to_csv(path, index=False),
    "p.gpkg": lambda points, path: shapes_of(points, 32749).to_file(path),
    "schema.kml": lambda points, path: shapes_of(
        points.rename(columns={"sample_id": "id"})
    ).to_file(path, driver="KML"),
    "p.shp": lambda points, path: shapes_of(points, 32750).to_file(path),
    "p.geojson": lambda points, path: shapes_of(points, 3857).to_file(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(estate, points, clean, tmp_path, name):
    WRITERS[name](points, tmp_path / name)
    table = pd.read_csv(extracted(estate, tmp_path / name))
    pd.testing.assert_frame_equal(table, pd.read_csv(clean), atol=1e-9, rtol=0)


def test_labels_stay_text_and_read_back_unchanged(clean, capsys):
    written = pd.read_csv(clean)["label"].unique().tolist()
    assert written == ["Formação", "'=1+1", "'+b", "'-c", "'@d"]
    assert palmap("inspect", f"data.path={clean}") == 0
    assert "labels: +b 1, -c 1, =1+1 1, @d 1, Formação 1" in capsys.readouterr().out


def test_swapped_and_projected_coordinates_name_their_setting(
    estate, points, clean, tmp_path, refused
):
    projected = shapes_of(points, 32749).geometry
    forms = {
        "data.swap_coordinates=true": (points["latitude"], points["longitude"]),
        "labels.crs=EPSG:32749": (projected.x, projected.y),
    }
    for number, (setting, (x, y)) in enumerate(forms.items()):
        path = tmp_path / f"{number}.csv"
        points.assign(longitude=x, latitude=y).to_csv(path)
        message = refused("extract", f"data.path={estate.cube}", f"labels.path={path}")
        assert "row 2" in message and setting.partition("=")[0] in message
        table = pd.read_csv(extracted(estate, path, setting))
        pd.testing.assert_frame_equal(table, pd.read_csv(clean), atol=1e-9, rtol=0)


def test_a_swap_that_stays_in_range_is_told_by_the_imagery(tmp_path, refused):
    transform = Affine(0.01, 0, -55, 0, -0.01, -11)
    write_tif(
        tmp_path / "ndvi_2020-01-01.tif", np.ones((1, 9, 9)), transform=transform, crs="EPSG:4326"
    )
    (tmp_path / "p.csv").write_text("x,y,class\n-11.05,-54.95,forest\n")
    message = refused("extract", f"data.path={tmp_path}", f"labels.path={tmp_path}/p.csv")
    assert "swapped they would: change data.swap_coordinates" in message


@pytest.mark.parametrize("name", ["p.xlsx", "p.parquet", "p.gpkg", "p.kml", "p.zip", "p.geojson"])
def test_a_truncated_file_is_named(estate, points, tmp_path, refused, name):
    path = tmp_path / name
    WRITERS[name](points, path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    message = refused("extract", f"data.path={estate.cube}", f"labels.path={path}")
    assert name in message and "truncated" in message


def test_another_column_as_the_label_and_polygon_ids_as_groups(estate, points, tmp_path, refused):
    shapes = shapes_of(points, 32749).assign(Cover=list("aabbc"), polygon_id=list("ppqrs"))
    path = tmp_path / "p.gpkg"
    shapes.set_geometry(shapes.buffer(110)).to_file(path)
    table = pd.read_csv(extracted(estate, path, "labels.column=cover")).drop_duplicates("sample_id")
    assert table.groupby(["label", "group"]).size().to_dict() == {
        ("a", "p"): 10, ("b", "q"): 5, ("b", "r"): 5, ("c", "s"): 5,
    }  # fmt: skip
    keys = f"data.path={estate.cube}", f"labels.path={path}"
    assert "has the columns sample_id" in refused("extract", *keys, "labels.column=kind")


@pytest.mark.parametrize(("purity", "columns"), [(0.9, [0, 2]), (0.7, [0, 1, 2])])
def test_a_finer_class_raster_gives_only_pure_pixels(estate, tmp_path, purity, columns):
    # Three pixels of the imagery in row 1: all 3, three quarters 3, and all 9.
    codes = np.tile(np.repeat([3, 9], [7, 5]).astype("uint8"), (1, 4, 1))
    fine = ORIGIN @ Affine.translation(0, 1) @ Affine.scale(0.25)
    path = write_tif(tmp_path / "cover_2002.tif", codes, None, 0, fine)
    table = pd.read_csv(extracted(estate, path, f"labels.purity={purity}"))
    samples = table.drop_duplicates("sample_id")
    _, cols = estate.grid.locate(samples["longitude"].to_numpy(), samples["latitude"].to_numpy())
    assert dict(zip(cols.tolist(), samples["label"], strict=True)) == {
        col: [3, 3, 9][col] for col in columns
    }
    assert set(table["date"].str[:4]) == {"2002"}
