"""What an HDF5 file declares, and how much memory it would take, found without reading its arrays.

A small file can declare far more than it holds: an array that was never written, a long text as
the value of every element, or a dimension that netCDF pads an array out to.
"""

import io
import math
import re
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np

from bayescount.io.saving.schema import require

_FOREIGN = "it has links, or refers to other files"
_MOST_GROUPS, _MOST_ARRAYS, _MOST_ATTRIBUTES = 100, 5_000, 200
#: The most elements in one attribute that is a list of texts or of dimensions.
LONGEST_LIST = 100
#: HDF5's own memory for each chunk that it reads, and NumPy's for each character of text.
_BYTES_PER_CHUNK, _BYTES_PER_CHARACTER = 4096, 4
#: The filters that are allowed. Any other is a plug-in, which HDF5 would look for on this machine.
_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
#: Attributes that would make xarray turn an array into another.
_RECODING = {"scale_factor", "add_offset", "missing_value", "_Encoding", "_Unsigned"}
#: The values allowed for the attribute ``dtype``, which xarray hands to NumPy.
_DTYPES = re.compile(r"bool|timedelta64\[(s|ms|us|ns)\]")


class Declared(NamedTuple):
    """The shape and the kind of values that an array would have if it were read."""

    shape: tuple[int, ...]
    #: "float" (of 64 bits), "integer", "boolean", "text" or "other".
    kind: str


def read_attributes(member: Any, room: float) -> tuple[dict[str, Any], int]:
    """The numbers and texts that are attached to a group or an array, and their bytes."""
    require(len(member.attrs) <= _MOST_ATTRIBUTES, "it has too many attributes")
    found, total = {}, 0
    for name in member.attrs:
        declared = member.attrs.get_id(name)
        count, kind = math.prod(declared.shape or ()), declared.dtype.kind
        is_netcdf_own = name in ("DIMENSION_LIST", "REFERENCE_LIST")
        is_text = h5py.check_string_dtype(declared.dtype) is not None
        require(is_text or is_netcdf_own or kind in "biuf", f"the attribute {name} has an odd type")
        require(kind != "O" or count <= LONGEST_LIST, f"the attribute {name} is too long")
        if not is_netcdf_own:
            value = member.attrs[name]
            items: Any = [] if isinstance(value, h5py.Empty) else np.ravel(np.array(value, object))
            total += sum(len(item) if is_text else 8 for item in items)
            require(total <= room, "its attributes are too long")
            found[name] = items[0] if len(items) == 1 else value
    return found, total


def _longest_text(array: h5py.Dataset, content: bytes) -> int:
    """The bytes of the longest element in an array of variable-length text.

    In the file, each element is its length in 4 bytes, and then the place where its text is kept.
    """
    is_plain = array.id.get_create_plist().get_layout() == h5py.h5d.CONTIGUOUS
    require(is_plain and not array.file.userblock_size, f"{array.name} is text in an odd form")
    start = array.id.get_offset()
    if start is None:  # it was never written
        return len(array.fillvalue)
    step = array.id.get_storage_size() // array.size
    require(step >= 4, f"{array.name} is cut short")
    return int(np.ndarray(array.size, "<u4", content, start, (step,)).max())


def _unpacked_bytes(array: h5py.Dataset, content: bytes) -> int:
    """The memory that reading an array takes."""
    count, width = math.prod(array.shape), array.dtype.itemsize
    if count and array.dtype.kind in "OS":
        longest = _longest_text(array, content) if array.dtype.kind == "O" else width
        width += _BYTES_PER_CHARACTER * longest  # xarray pads every element to the longest
    if not count or array.chunks is None:
        return count * width
    chunks = math.prod(-(-n // size) for n, size in zip(array.shape, array.chunks, strict=True))
    return max(count, math.prod(array.chunks)) * width + chunks * _BYTES_PER_CHUNK


def _kind(array: h5py.Dataset, attributes: dict[str, Any]) -> str:
    """The kind of values that xarray would make of an array. It refuses an unexpected form."""
    require(not (array.is_virtual or array.external), _FOREIGN)
    plist = array.id.get_create_plist()
    filters = [plist.get_filter(j)[0] for j in range(plist.get_nfilters())]
    is_plain = set(filters) <= _FILTERS and len(set(filters)) == len(filters)
    require(is_plain and array.shape is not None, f"{array.name} is packed in an odd way")
    is_text, kind = h5py.check_string_dtype(array.dtype) is not None, array.dtype.kind
    require(is_text or kind in "biufc", f"{array.name} has an odd type")
    recoded = attributes.get("dtype")
    is_known = recoded is None or (kind in "iu" and _DTYPES.fullmatch(str(recoded)))
    require(is_known and not _RECODING & attributes.keys(), f"{array.name} has an odd encoding")
    if is_text:
        return "text"
    if recoded == "bool" or kind == "b":
        return "boolean"
    if kind in "iu" and recoded is None and "_FillValue" not in attributes:
        return "integer"
    return "float" if kind == "f" and array.dtype.itemsize == 8 else "other"


def _members(group: h5py.Group, wanted: type, most: int) -> dict[str, Any]:
    """A group's members, which must be of one type and must not be links to elsewhere."""
    require(len(group) <= most, "it has too many groups or arrays")
    for name in group:
        require(isinstance(group.get(name, getlink=True), h5py.HardLink), _FOREIGN)
        require(isinstance(group[name], wanted), f"{group[name].name} is out of place")
    return dict(group)


def inspect_arrays(
    file: h5py.File, content: bytes, room: float
) -> tuple[dict[str, dict[str, Declared]], int]:
    """Each group's arrays, and the bytes that all would take. Counting stops once past `room`."""
    found: dict[str, dict[str, Declared]] = {}
    total = 0
    for name, group in _members(file, h5py.Group, _MOST_GROUPS).items():
        total += read_attributes(group, room)[1]
        arrays = _members(group, h5py.Dataset, _MOST_ARRAYS - sum(map(len, found.values())))
        found[name] = {}
        for key, array in arrays.items():
            attributes, size = read_attributes(array, room)
            found[name][key] = Declared(array.shape, _kind(array, attributes))
            total += size + _unpacked_bytes(array, content)
            if total > room:
                return found, total
    return found, total


def netcdf_variables(
    content: bytes, arrays: dict[str, dict[str, Declared]]
) -> dict[str, dict[str, Declared]]:
    """The arrays that netCDF shows as variables. The others only stand for dimensions.

    netCDF gives a variable the shape of its dimensions, which must be the shape that was counted.
    """
    found: dict[str, dict[str, Declared]] = {}
    with h5netcdf.File(io.BytesIO(content), "r") as file:
        for name, group in file.groups.items():
            found[name] = {key: arrays[name][key] for key in group.variables}
            for key, variable in group.variables.items():
                is_same = variable.shape == found[name][key].shape
                require(is_same, f"{name}/{key} does not have the shape of its dimensions")
    return found
