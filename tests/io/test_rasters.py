import pickle
import re
import struct
import sys

import numpy as np
import pytest
import xarray as xr

from jaxpop import _limits, read_density, read_habitat
from jaxpop._errors import InputError, JaxpopWarning
from jaxpop.io.rasters import read_raster

# One map in every format: as drawn, with north up, and as jaxpop indexes it.
IMAGE = np.array([[1.5, np.nan, 3], [4, 5, 6.25]])
VALUES = [[4, 1.5], [5, np.nan], [6.25, 3]]
X, Y = [105.0, 115, 125], [205.0, 215]
HEADER = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 10\n"
ASC = HEADER + "NODATA_value -9999\n1.5 -9999 3\n4 5 6.25\n"
NORTH_UP = (10, 0, 100, 0, -10, 220)


def assert_is_the_map(raster):
    np.testing.assert_array_equal(raster.values, VALUES)
    assert raster.values.dtype == np.float64
    assert [centres.tolist() for centres in raster.centres] == [X, Y]
    assert raster.spacing == (10, 10)


@pytest.fixture
def save(tmp_path):
    def save(content, name="map.asc"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(
    "text",
    [
        ASC,
        ASC.upper(),
        ASC.encode("utf-16"),
        ASC.replace(" ", "\t").replace("\n", " \r\n\r\n"),
        ASC.replace("xllcorner 100", "xllcenter 105").replace("yllcorner 200", "yllcenter 205"),
        "cellsize 10\n" + ASC.replace("cellsize 10\n", ""),
        ASC.replace("NODATA_value -9999\n", ""),
        ASC.replace("-9999", "nan"),
        ASC.replace("-9999", "0"),
        ASC.replace("-9999", "-3.40282e+38", 1).replace("-9999", "-3.4028234663852886e+38"),
        ASC.replace("-9999", "-99.9", 1).replace("-9999", "-99.90000152587890625"),
        ASC.replace("cellsize 10", "cellsize 10.0").replace(".", ","),
        ASC.replace("cellsize 10", "dx 10\ndy 10"),
        HEADER + "1.5 -9999\n3 4 5\n6.25",
    ],
)
def test_esri_variants(save, text):
    assert_is_the_map(read_raster(save(text, "map.txt")))


def test_esri_pixels_need_not_be_square(save):
    raster = read_raster(save(ASC.replace("cellsize 10", "dx 10\ndy 4")))
    assert raster.spacing == (10, 4)
    assert raster.centres[1].tolist() == [202, 206]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 6.25", "", "has 5 values.*need 6. Line 8"),
        ("6.25", "6.25 7", "has 7 values"),
        ("6.25", "six", "line 8: 'six' is not a number"),
        ("6.25", "6,250", "line 8.*'6,250' may mark decimals or thousands"),
        ("6.25", "inf", "row 2, column 3 .* is infinite"),
        ("cellsize", "celsize", "line 5.*Did you mean 'cellsize'"),
        ("cellsize 10", "cellsize 0", "line 5.*above zero"),
        ("cellsize 10", "cellsize 1e308", "do not make a grid"),
        ("cellsize 10\n", "", "no line for cellsize or dx"),
        ("ncols 3", "ncols 2.5", "line 1.*whole number"),
        ("ncols 3", "ncols 3\nNCOLS 3", "line 2.*repeats"),
        ("ncols 3", "ncols 3\nxllcenter 0", "both xllcorner and xllcenter"),
        ("ncols 3", "ncols 1000000000000", "more than the limit"),
        ("1.5 -9999 3\n4 5 6.25", "-9999 " * 6, "every cell is no-data"),
    ],
)
def test_esri_refusals(save, old, new, message):
    with pytest.raises(InputError, match=rf"map\.asc: .*{message}"):
        read_raster(save(ASC.replace(old, new)))


def test_cells_are_described_as_the_file_has_them(save):
    raster = pickle.loads(pickle.dumps(read_raster(save(ASC))))
    assert raster.describe_cell((2, 0)) == "row 2, column 3 (x = 125, y = 205)"
    profile = read_raster(save("Title\nx,p\n2,1\n\n0,1\n1,1\n", "p.csv"))
    assert profile.describe_cell((0,)) == "line 5 (x = 0)"
    array = read_raster(layer())
    assert array.describe_cell((2, 0)) == "y index 1, x index 2 (x = 125, y = 205)"


def test_digest_and_same_grid(save):
    raster = read_raster(save(ASC))
    other_values = read_raster(save(ASC.replace("6.25", "7")))
    shifted = read_raster(save(ASC.replace("xllcorner", "xllcenter")))
    assert raster.digest == read_raster(layer()).digest
    assert len({raster.digest, other_values.digest, shifted.digest}) == 3
    assert raster.same_grid(other_values)
    assert not raster.same_grid(shifted)
    assert not raster.same_grid(read_raster(np.ones(3)))


def located_grid(x, y, step):
    return f"ncols 3\nnrows 2\nxllcorner {x}\nyllcorner {y}\ncellsize {step}\n1 2 3\n4 5 6\n"


@pytest.mark.parametrize(
    ("grid", "projection"),
    [
        ((10, 20, 0.08), 'GEOGCS["GCS_WGS_1984",UNIT["Degree",0.0174532925199433]]'),
        ((10, 20, 0.08), "Projection GEOGRAPHIC\nUnits DD\n"),
        ((39.5, 47, 0.008333333333), None),
        ((-120, 35, 0.00027778), None),
        ((-180, -120, 120), None),
    ],
)
def test_degrees_get_a_warning(save, grid, projection):
    if projection:
        save(projection, "map.prj")
    with pytest.warns(JaxpopWarning, match=r"map\.asc.*degrees.*Reproject"):
        read_raster(save(located_grid(*grid)))


@pytest.mark.parametrize(
    ("grid", "projection"),
    [
        ((10, 20, 0.08), None),
        ((0, 0, 1 / 60), None),
        ((500_000, 20, 1 / 120), None),
        ((39.5, 47, 1 / 120), 'PROJCS["UTM 37N",GEOGCS["WGS 84"],UNIT["metre",1]]'),
    ],
)
def test_distances_get_no_warning(save, recwarn, grid, projection):
    if projection:
        save(projection, "map.prj")
    read_raster(save(located_grid(*grid)))
    assert not recwarn


def test_npy_is_an_image(tmp_path):
    np.save(tmp_path / "map.npy", IMAGE.astype(">f4"))
    raster = read_raster(tmp_path / "map.npy", pixel=(2, 4))
    np.testing.assert_array_equal(raster.values, VALUES)
    assert [centres.tolist() for centres in raster.centres] == [[1, 3, 5], [2, 6]]
    line = read_raster(np.ma.masked_equal([1, 0, 3], 0))
    np.testing.assert_array_equal(line.values, [1, np.nan, 3])
    assert line.spacing == (1,)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (np.ones((2, 2, 2)), {}, "one or two dimensions"),
        (np.ones((0, 2)), {}, "one or two dimensions"),
        (np.ones(2, complex), {}, "real numbers"),
        (np.array([{}]), {}, "cannot be read as a NumPy array"),
        (IMAGE, {"pixel": -1}, "not a size"),
        (IMAGE, {"band": 2}, "'band' does not apply"),
    ],
)
def test_npy_refusals(tmp_path, array, options, message):
    np.save(tmp_path / "map.npy", array)
    with pytest.raises(InputError, match=message):
        read_raster(tmp_path / "map.npy", **options)


def test_sources_that_are_not_rasters(save, tmp_path):
    for source, message in [
        (tmp_path / "absent.tif", "cannot be read"),
        (tmp_path, "cannot be read"),
        (save(b"PK\x03\x04", "map.xlsx"), "Save the sheet as CSV"),
        (layer().to_dataset(), "a Dataset is not a raster"),
    ]:
        with pytest.raises(InputError, match=message):
            read_raster(source)


@pytest.mark.parametrize("form", [".3f", ".4g", ".3e", ".17g"])
def test_a_profile_is_evenly_spaced_up_to_its_printing(save, form):
    x = np.linspace(0, 20, 61)
    rows = [f"{x[i]:{form}},{i}" for i in np.random.default_rng(0).permutation(61)]
    raster = read_raster(save("\n".join(["Position,forage", *rows]), "p.csv"))
    np.testing.assert_allclose(raster.centres[0], x, rtol=1e-14)
    assert raster.values.tolist() == list(range(61))


def test_a_profile_column_is_chosen_and_may_have_gaps(save):
    path = save("x;wet;dry;site\n0;1;2,5;a\n1;2;NA;b\n2;3;4;c\n", "p.csv")
    np.testing.assert_array_equal(read_raster(path, variable="Dry").values, [2.5, np.nan, 4])
    with pytest.raises(InputError, match=r"several columns.*wet, dry\. .*variable ="):
        read_raster(path)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ("0 1 2 4 5", "line 5: x = 4 is 2 past.*usual step is 1.*evenly"),
        ("0.000 0.100 0.210 0.300 0.400", "line 4: x = 0.21 .*evenly"),
        ("0 1 1 2", "line 4: x = 1 repeats line 3"),
        ("0", "at least two"),
    ],
)
def test_uneven_profiles_are_refused(save, x, message):
    with pytest.raises(InputError, match=message):
        read_raster(save("x,p\n" + "".join(f"{at},1\n" for at in x.split()), "p.csv"))


def layer(x="x", y="y", values=IMAGE, **attrs):
    return xr.DataArray(values, {y: Y[::-1], x: X}, (y, x), name="p", attrs=attrs)


def marked(**attrs):
    array = layer("a", "b")
    for key, (along_x, along_y) in attrs.items():
        array.a.attrs[key], array.b.attrs[key] = along_x, along_y
    return array


def filled(value, scale=1, dtype=float):
    return np.where(np.isnan(IMAGE), value, IMAGE * scale).astype(dtype)


LAYERS = {
    "plain": layer(),
    "x first": layer().T,
    "any order": layer().isel(x=[2, 0, 1], y=[1, 0]),
    "easting": layer("Easting", "Northing").T,
    "axis": marked(axis="XY").T,
    "standard name": marked(standard_name=["projection_x_coordinate", "projection_y_coordinate"]),
    "auxiliary": layer().swap_dims(x="column", y="row"),
    "one time": layer().expand_dims(time=[3.0]),
    "missing value": layer(values=filled(-1), missing_value=-1.0),
    "never written": layer(values=filled(9.969209968386869e36, 1, "f4")),
    "packed": layer(
        values=filled(-5, 4, "i2") - 4, scale_factor=0.25, add_offset=1.0, _FillValue=np.int16(-9)
    ),
    "packed range": layer(values=filled(26, 4, "i2"), scale_factor=0.25, valid_max=np.int16(25)),
}


@pytest.mark.parametrize("engine", [None, "scipy", "h5netcdf"])
@pytest.mark.parametrize("name", LAYERS)
def test_netcdf_variants(tmp_path, name, engine):
    source = LAYERS[name]
    if engine:
        encoding = {"p": {"_FillValue": None}} if name == "never written" else {}
        source.to_netcdf(tmp_path / "map.nc", engine=engine, encoding=encoding)
        source = tmp_path / "map.nc"
    assert_is_the_map(read_raster(source))


def test_a_valid_range_does_not_outlive_arithmetic(tmp_path):
    layer(values=filled(99), valid_range=[0.0, 6.25]).to_netcdf(tmp_path / "map.nc")
    assert_is_the_map(read_raster(tmp_path / "map.nc"))
    array = xr.load_dataarray(tmp_path / "map.nc")
    assert_is_the_map(read_raster(array))
    with xr.set_options(keep_attrs=True):
        assert read_raster(2 * array).values[2, 0] == 12.5


def test_the_users_array_is_left_alone():
    array = layer(values=filled(-1), missing_value=-1.0)
    read_raster(array)
    xr.testing.assert_identical(array, layer(values=filled(-1), missing_value=-1.0))


def test_float32_coordinates_count_as_even():
    x = 5e6 + 7.3 * np.arange(50)
    raster = read_raster(xr.DataArray(np.ones(50), {"x": x.astype("f4")}))
    np.testing.assert_allclose(raster.centres[0], x, rtol=0, atol=0.25)


def test_netcdf_variables(tmp_path):
    path = tmp_path / "map.nc"
    dataset = layer().to_dataset().assign(crs=0, x_bounds=(("x", "side"), np.zeros((3, 2))))
    dataset.x.attrs["bounds"] = "x_bounds"
    dataset.to_netcdf(path)
    assert_is_the_map(read_raster(path))
    dataset.assign(depth=(("y", "x"), 2 * IMAGE)).to_netcdf(path)
    assert_is_the_map(read_raster(path, variable="p"))
    with pytest.raises(InputError, match="several variables: p, depth"):
        read_raster(path)
    with pytest.raises(InputError, match="Did you mean 'depth'"):
        read_raster(path, variable="dept")


@pytest.mark.parametrize(
    "array",
    [
        layer("lon", "lat"),
        marked(units=["degrees_east", "degrees_north"]),
        layer().assign_coords(crs=((), 0, {"grid_mapping_name": "latitude_longitude"})),
    ],
)
def test_netcdf_in_degrees(array):
    with pytest.warns(JaxpopWarning, match="are degrees"):
        assert_is_the_map(read_raster(array))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (layer("a", "b"), "which of 'b' and 'a' runs east"),
        (layer().drop_vars("x"), "'x' has no numeric coordinates"),
        (layer().expand_dims(time=2), r"time \(2\).*Select one layer"),
        (layer().assign_coords(x=[0, 1, 3]), "x index 2: x = 3 .*evenly"),
    ],
)
def test_array_refusals(array, message):
    with pytest.raises(InputError, match=message):
        read_raster(array)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_truncated_netcdf(tmp_path, save, engine):
    layer().to_netcdf(tmp_path / "map.nc", engine=engine)
    with pytest.raises(InputError, match="cannot be read as NetCDF"):
        read_raster(save((tmp_path / "map.nc").read_bytes()[:-30], "cut.nc"))


def test_huge_netcdf_is_refused_from_its_header(tmp_path):
    import h5netcdf

    with h5netcdf.File(tmp_path / "map.nc", "w") as file:
        file.dimensions = {"x": 10**11, "y": 2}
        file.create_variable("x", ("x",), float, chunks=(10,))
        file.create_variable("p", ("y", "x"), float, chunks=(2, 10))
    with pytest.raises(InputError, match="more than the limit"):
        read_raster(tmp_path / "map.nc")


@pytest.fixture
def geotiff(tmp_path):
    rasterio = pytest.importorskip("rasterio")

    def write(*bands, transform=NORTH_UP, scale=1.0, offset=0.0, **options):
        layout = {"count": len(bands), "height": 2, "width": 3, "dtype": bands[0].dtype}
        path = tmp_path / "map.tif"
        with rasterio.open(
            path, "w", "GTiff", transform=rasterio.Affine(*transform), **layout, **options
        ) as file:
            file.write(np.stack(bands))
            file.scales, file.offsets = [scale] * len(bands), [offset] * len(bands)
        return path

    return write


@pytest.mark.parametrize(
    ("band", "options"),
    [
        (IMAGE, {"crs": "EPSG:32637"}),
        (IMAGE, {"compress": "lzw", "tiled": True, "bigtiff": "yes"}),
        (IMAGE, {"compress": "deflate", "predictor": 3, "endianness": "big"}),
        (IMAGE[::-1], {"transform": (10, 0, 100, 0, 10, 200)}),
        (IMAGE[:, ::-1], {"transform": (-10, 0, 130, 0, -10, 220)}),
        (filled(-99.9, 1, "f4"), {"nodata": -99.9}),
        (filled(np.finfo("f4").min, 1, "f4"), {"nodata": -3.40282e38}),
        (filled(4, 4, "u1") - 4, {"nodata": 0, "scale": 0.25, "offset": 1.0}),
    ],
)
def test_geotiff_variants(geotiff, band, options):
    assert_is_the_map(read_raster(geotiff(band, **options)))


def tiff_from_the_specification(extra_tags):
    """A little-endian TIFF of IMAGE in one strip, written without GDAL."""
    plain = {256: 3, 257: 2, 258: 64, 259: 1, 262: 1, 273: 8, 277: 1, 278: 2, 279: 48, 339: 3}
    body = IMAGE.astype("<f8").tobytes()
    entries = [struct.pack("<HHII", tag, 3, 1, value) for tag, value in plain.items()]
    for tag, (kind, numbers) in sorted(extra_tags.items()):
        entries.append(
            struct.pack("<HHII", tag, {"H": 3, "d": 12}[kind], len(numbers), 8 + len(body))
        )
        body += struct.pack(f"<{len(numbers)}{kind}", *numbers)
    directory = struct.pack("<H", len(entries)) + b"".join(entries) + bytes(4)
    return b"II*\0" + struct.pack("<I", 8 + len(body)) + body + directory


@pytest.mark.parametrize(("raster_type", "x", "y"), [(1, 100, 220), (2, 105, 215)])
@pytest.mark.parametrize("matrix", [False, True])
def test_geotiff_pixel_is_area_or_point(save, raster_type, x, y, matrix):
    pytest.importorskip("rasterio")
    tags = {34735: ("H", [1, 1, 0, 2, 1024, 0, 1, 1, 1025, 0, 1, raster_type])}
    if matrix:
        tags[34264] = ("d", [10, 0, 0, x, 0, -10, 0, y, 0, 0, 0, 0, 0, 0, 0, 1])
    else:
        tags |= {33550: ("d", [10, 10, 0]), 33922: ("d", [0, 0, 0, x, y, 0])}
    assert_is_the_map(read_raster(save(tiff_from_the_specification(tags), "map.tif")))


def test_a_plain_tiff_is_an_image(save):
    pytest.importorskip("rasterio")
    raster = read_raster(save(tiff_from_the_specification({}), "map.tif"), pixel=2)
    assert raster.digest == read_raster(IMAGE, pixel=2).digest


@pytest.mark.smoke
def test_geotiff_bands_degrees_and_refusals(geotiff, save, monkeypatch):
    with pytest.warns(JaxpopWarning, match="are degrees"):
        read_raster(geotiff(IMAGE, crs="EPSG:4326"))
    with pytest.raises(InputError, match=r"rotated.*gdalwarp"):
        read_raster(geotiff(IMAGE, transform=(10, 1, 100, 1, -10, 220)))
    path = geotiff(2 * IMAGE, IMAGE)
    assert_is_the_map(read_raster(path, band=2))
    with pytest.raises(InputError, match=r"no band 3.*1 to 2"):
        read_raster(path, band=3)
    with pytest.raises(InputError, match="own pixel size"):
        read_raster(path, pixel=2)
    with pytest.raises(InputError, match="cannot be read as a GeoTIFF"):
        read_raster(save(path.read_bytes()[:60], "cut.tif"))
    monkeypatch.setattr(_limits, "CELLS", 5)
    with pytest.raises(InputError, match="more than the limit"):
        read_raster(path)


def test_geotiff_without_its_extra(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r'pip install "\.\[geotiff\]"'):
        read_raster(save(tiff_from_the_specification({}), "map.tif"))


def marked_as_advised(read, source):
    """What `read` gives with the `nodata` that its refusal names."""
    with pytest.raises(InputError, match="nodata = ") as refusal:
        read(source)
    return read(source, nodata=float(re.findall(r"nodata = (\S+)", str(refusal.value))[0]))


FILLS = ["3.4e+38", "3.403e38", "3.4028234663852886e+38", "9.97e36", "9.96921e+36", "1.70141e38"]
FILLS += ["1.7e308", "1.7976931348623157e308", "1.79769313486232e+308"]


@pytest.mark.parametrize("fill", [sign + fill for fill in FILLS for sign in ("", "-")])
def test_an_undeclared_fill_is_refused_until_it_is_named(save, fill):
    grid = save(HEADER + f"1.5 {fill} 3\n4 5 6.25")
    for source in (grid, layer(values=filled(float(fill)))):
        assert_is_the_map(marked_as_advised(read_raster, source))
    image = marked_as_advised(read_raster, filled(float(fill)))
    np.testing.assert_array_equal(image.values, VALUES)
    profile = marked_as_advised(read_raster, save(f"x,p\n0,1.5\n1,{fill}\n2,3", "p.csv"))
    np.testing.assert_array_equal(profile.values, IMAGE[0])


def test_nodata_is_a_stored_value_in_any_of_its_printed_forms(geotiff, tmp_path):
    largest = np.finfo("f4").max
    scaled = geotiff(filled(largest, 4, "f4"), scale=0.25)
    assert_is_the_map(marked_as_advised(read_raster, scaled))
    assert_is_the_map(read_raster(scaled, nodata=3.4e38))
    with pytest.raises(InputError, match=r"row 1, column 2 .*fill value.*is now -3\.4e\+38"):
        read_raster(scaled, nodata=-3.4e38)
    assert_is_the_map(read_raster(geotiff(filled(255, 4, "u1"), scale=0.25), nodata=255))
    for kind in ("i2", "f4"):
        packed = layer(values=filled(-9999, 100, kind), scale_factor=np.float32(0.01))
        packed.to_netcdf(tmp_path / "map.nc")
        habitat = marked_as_advised(read_habitat, tmp_path / "map.nc")
        np.testing.assert_array_equal(habitat.cell_size == 0, np.isnan(VALUES))
    with pytest.raises(InputError, match="nodata = 'sea' is not a number"):
        read_raster(IMAGE, nodata="sea")


@pytest.mark.parametrize("data", [[1e-37, 1], [1, 1e20], [1, 1e30], [2e36, 9.97e36], [1e40, 1e300]])
def test_extreme_data_are_not_fills(data):
    assert read_raster(np.array(data)).values.tolist() == data


def test_marks_in_a_start():
    habitat = marked_as_advised(read_habitat, filled(-9999))
    start = marked_as_advised(lambda s, **key: read_density(s, habitat, **key), filled(3.4e38))
    np.testing.assert_array_equal(start, VALUES)
    assert read_density(filled(-9999), habitat)[1, 1] == -9999  # Outside the habitat.
    everywhere = read_habitat(filled(1))
    with pytest.raises(InputError, match=r"initial is -9999 at row 1, column 2.*0 for no.*nodata"):
        read_density(filled(-9999), everywhere)
    assert read_density(filled(-99, -20), everywhere)[1, 1] == -99  # A signed quantity.


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        (
            "map.grd",
            b"[general]\ncreator=R package 'raster'\n[georeference]\nnrows=2\n",
            "R's raster",
        ),
        ("map.gri", np.arange(4, dtype="<f4").tobytes(), "R's raster package.*writeRaster"),
        ("map.grd", b"DSAA\n2 2\n0 1\n0 1\n1 4\n1 2\n3 4\n", "Surfer grid.*gdal_translate"),
        ("map.asc", b"north: 2\nsouth: 0\neast: 2\nwest: 0\nrows: 1\ncols: 1\n1\n", "GRASS"),
        ("map.rds", b"\x1f\x8b\x08\0", "compressed.*if R saved it"),
        ("map.shp", b"\0\0\x27\x0a\0\0", "gdal_rasterize"),
        ("map.png", b"\x89PNG\r\n", "is a picture"),
    ],
)
def test_a_format_that_is_not_read_is_named_with_its_conversion(save, name, content, words):
    with pytest.raises(InputError, match=words):
        read_raster(save(content, name))
