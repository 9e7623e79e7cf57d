"""Rasters in the ESRI ASCII format, which GIS programs export as .asc files."""

import re
from pathlib import Path

import numpy as np
from inputs.text import number, read_text

_HEADER_LINE = re.compile(r"\s*(?!nan\b|inf\b)([a-z]\w*)\s+(\S+)\s*", re.IGNORECASE)


def read_raster(path: Path) -> tuple[np.ma.MaskedArray, tuple[float, float]]:
    """Return the values, masked where there is no data, and a cell's height and width."""
    header, values = {}, []
    for row, line in enumerate(read_text(path).splitlines(), 1):
        try:
            if not values and (match := _HEADER_LINE.fullmatch(line)):
                header[match[1].lower()] = number(match[2])
            else:
                values += map(number, line.split())
        except ValueError as error:
            raise ValueError(f"line {row}: {error}") from None
    if "cellsize" in header:
        header["dx"] = header["dy"] = header["cellsize"]
    if not {"nrows", "ncols", "dx", "dy"} <= header.keys():
        raise ValueError("its header needs nrows, ncols, and either cellsize or dx and dy")
    shape = int(header["nrows"]), int(header["ncols"])
    if len(values) != shape[0] * shape[1]:
        raise ValueError(f"it has {len(values)} values, but its header promises {shape}")
    cells = np.reshape(values, shape)
    no_data = _is_code(cells, header.get("nodata_value", -9999)) | np.isnan(cells)
    return np.ma.masked_array(cells, no_data), (header["dy"], header["dx"])


def _is_code(cells: np.ndarray, code: float) -> np.ndarray:
    """Either the header or the cells may have passed through single precision."""
    single = np.finfo(np.float32)
    cells, code = (np.clip(each, float(single.min), float(single.max)) for each in (cells, code))
    # A code too large for a whole number, such as -3.4028235e38, is often cut to six digits.
    rounding = 1e-5 if abs(code) > 2**24 else float(single.eps)
    return np.isclose(cells, code, rtol=rounding, atol=0)
