"""Tell a file's format by its first bytes, and check that its reader is installed."""

import zipfile
from enum import StrEnum
from importlib import import_module
from pathlib import Path, PurePosixPath


class Format(StrEnum):
    NETCDF = "NetCDF"
    GEOTIFF = "GeoTIFF"
    GRIB = "GRIB"
    ZARR = "Zarr"
    XLSX = "xlsx"
    CSV = "CSV"

    @property
    def is_table(self) -> bool:
        return self in (Format.XLSX, Format.CSV)


SUFFIXES = {
    **dict.fromkeys((".nc", ".nc4"), Format.NETCDF),
    **dict.fromkeys((".tif", ".tiff"), Format.GEOTIFF),
    **dict.fromkeys((".grib", ".grib1", ".grib2", ".grb", ".grb2"), Format.GRIB),
    **dict.fromkeys((".zarr", ".zarr.zip"), Format.ZARR),
    ".csv": Format.CSV,
}
_SIGNATURES = {
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"), Format.NETCDF),
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), Format.GEOTIFF),
    b"GRIB": Format.GRIB,
}
_MODULES = {
    Format.GEOTIFF: ("rasterio", "rioxarray"),
    Format.GRIB: ("pyproj", "eccodes", "cfgrib"),  # ecCodes has its own PROJ, which must come last.
    Format.ZARR: ("zarr",),
    Format.XLSX: ("openpyxl",),
}
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def format_of(path: Path) -> Format:
    """By the content, or else by the name. What is nothing else is read as CSV."""
    if path.is_dir():
        return Format.ZARR
    with path.open("rb") as file:
        start = file.read(4)
    if start in _SIGNATURES:
        return _SIGNATURES[start]
    if start == b"PK\x03\x04":
        if "xl/workbook.xml" in _members(path):
            return Format.XLSX
        if zipped_zarr_root(path) is not None:
            return Format.ZARR
    return format_by_name(path) or Format.CSV


def format_by_name(path: Path) -> Format | None:
    name = path.name.lower()
    return next((kind for suffix, kind in SUFFIXES.items() if name.endswith(suffix)), None)


def is_zarr_folder(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def zipped_zarr_root(path: Path) -> str | None:
    """The folder of an archive that is a Zarr store: "" for the archive itself."""
    members = map(PurePosixPath, _members(path))
    roots = [member.parent.parts for member in members if member.name in _ZARR_MARKS]
    roots.sort(key=len)
    return "/".join(roots[0]) if roots else None


def _members(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except zipfile.BadZipFile:
        return []


def require_libraries(kind: Format, path: Path) -> None:
    """Import what reads and writes this format, or say how to install it."""
    for module in _MODULES.get(kind, ()):
        try:
            import_module(module)
        except (ImportError, RuntimeError) as error:  # ecCodes may lack its compiled library.
            raise ImportError(
                f"{path} is in the {kind} format, which needs the extra `formats` ({error}). "
                'Install it: pip install "fsbgl-pymc[formats]".'
            ) from None


def damaged(path: Path, kind: Format, error: object) -> ValueError:
    return ValueError(
        f"{path} is damaged, truncated or not {kind} ({error}). Copy or write it again."
    )
