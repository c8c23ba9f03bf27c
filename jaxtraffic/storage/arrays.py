"""Arrays of numbers in an HDF5 file, compressed and with checksums."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

NUMBERS = "biufc"
"""The kinds of dtype that are stored as datasets."""

_BEST_COMPRESSION = 1100  # Deflate cannot shrink data further than 1032 to 1.


def write_array(file: Any, place: str, array: NDArray[Any]) -> None:
    """HDF5 cannot checksum a scalar, so a scalar is stored as an array of length one."""
    packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True, "fletcher32": True}
    file.create_dataset(place, data=np.atleast_1d(array), **packing if array.size else {})


def read_array(file: Any, place: str) -> NDArray[Any]:
    """Refuses links to other files, and a dataset that claims to be larger than the file allows."""
    import h5py

    node = file
    for name in place.split("/"):
        if not isinstance(node.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{place} is missing")
        node = node[name]
    if node.external or node.is_virtual or node.dtype.kind not in NUMBERS:
        raise ValueError(f"{place} is not an array of numbers in this file")
    if node.nbytes > _BEST_COMPRESSION * file.id.get_filesize():
        raise ValueError(f"{place} claims more numbers than the file holds")
    return node[()]
