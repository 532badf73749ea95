"""Files that people take for rasters and jaxpop does not read, each with the way to convert it."""

import re
from pathlib import Path

HEAD_BYTES = 4096
"""A format shows in a file's first bytes, so a large file need not be read to be refused."""

_GDAL = "Convert it to a GeoTIFF: gdal_translate IN out.tif."
_FROM_R = 'In R, save it as a GeoTIFF: terra::writeRaster(terra::rast("map.grd"), "map.tif").'
_BY_HEAD = {
    rb"(?i)\[(general|georeference)\]\s": f"is a grid of R's raster package. {_FROM_R}",
    rb"RD[XAB][23]\n": "is an R workspace. In R, save the map by terra::writeRaster as a GeoTIFF.",
    rb"CDF\x05": "is NetCDF in the CDF-5 format. Convert it by nccopy -k nc4 in.nc out.nc.",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": (
        "is a workbook or an archive. Save the sheet as CSV, or unpack the raster."
    ),
    rb"\x1f\x8b|\xfd7zXZ|BZh\d1AY": (
        "is compressed. Unpack it; or, if R saved it, write the map there by terra::writeRaster."
    ),
    rb"DSAA\s|DSBB|DSRB": f"is a Surfer grid. {_GDAL}",
    rb"north:\s": f"is a GRASS ASCII grid. {_GDAL}",
    rb"EHFA_HEADER": f"is an ERDAS image. {_GDAL}",
    rb"ENVI\r?\n": f"is the header of an ENVI image. {_GDAL}",
    rb"\x0e\x03\x13\x01": f"is in the HDF4 format. {_GDAL}",
    rb"<VRTDataset": f"is a virtual raster. {_GDAL}",
    rb"SQLite format 3": f"is a GeoPackage or another database. {_GDAL}",
    rb"\x00\x00\x27\x0a": "is a shapefile, which holds shapes. Make a raster by gdal_rasterize.",
    rb"\x89PNG|\xff\xd8\xff": "is a picture. Export the values behind its colours as a GeoTIFF.",
    rb"MATLAB \d\.\d MAT": "is a MATLAB file. Convert it by scipy.io.loadmat and numpy.save.",
}
_BY_SUFFIX = {
    ".gri": f"holds the values of a grid of R's raster package. {_FROM_R}",
    **dict.fromkeys((".bil", ".bip", ".bsq", ".flt", ".adf"), f"is a raw binary grid. {_GDAL}"),
}


def refusal(path: Path, head: bytes) -> str | None:
    """What to say of a file that begins with `head`, if its format is one of these."""
    known = (words for pattern, words in _BY_HEAD.items() if re.match(pattern, head))
    return next(known, _BY_SUFFIX.get(path.suffix.lower()) if b"\0" in head else None)
