"""`save` and `load`: one HDF5 file, with a format version and nothing that can run as code."""

import json
from typing import Any

import numpy as np

from .._programs import is_traced
from ..errors import InputError
from ..inputs.reader.text import HDF5_SIGNATURE, existing_file
from ..io.output import hdf5_file
from .arrays import read_array, write_array
from .reading import Reader
from .schema import SAVED, NewerFile
from .writing import Writer

FORMAT, VERSION = "jaxtraffic", 1


def save(thing: Any, path: Any, *, overwrite: bool = False) -> None:
    """Keep a problem, a network, an equilibrium, a batch, a design, a minimum or an appraisal, as HDF5.

    The file appears whole or not at all, and every later release can open it.

    Args:
        thing: What to keep. A function of your own in it cannot be stored, and is named in the error.
        path: The file, such as `"study.h5"`.
        overwrite: Whether to replace a file that exists.
    """
    if not isinstance(thing, SAVED):
        raise InputError(
            "jt.save(thing, path) keeps a problem, a network, an equilibrium, a batch, a design, a "
            f"minimum, a comparison or a business case, not a {type(thing).__name__}."
        )
    if is_traced(thing):
        raise InputError("Only concrete values can be saved. Call jt.save outside jit, vmap and grad.")
    writer = Writer()
    contents = json.dumps(writer.node(thing, "data"), allow_nan=False)
    # The HDF5 1.10 layout has checksums on its own structure, and any reader since 2016 opens it.
    with hdf5_file(path, overwrite, libver=("v110", "v110")) as file:
        file.attrs.update(format=np.bytes_(FORMAT), version=VERSION)
        write_array(file, "contents", np.frombuffer(contents.encode(), np.uint8))
        for place, array in writer.arrays.items():
            write_array(file, place, array)


def load(path: Any) -> Any:
    """What `save` kept in a file, with its ids, classes and routes."""
    import h5py

    path = existing_file(path)
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Name one that jt.save wrote.")
    try:
        with path.open("rb") as start:
            if not HDF5_SIGNATURE.startswith(start.read(len(HDF5_SIGNATURE))):
                raise InputError("it is not an HDF5 file, so jt.save did not write it.")
        with h5py.File(path, "r") as file:
            _require_ours(file)
            return Reader(file).value(json.loads(read_array(file, "contents").tobytes()))
    except NewerFile as error:
        raise InputError(f"{path.name} comes from a newer jaxtraffic: {error}. Upgrade to open it.") from None
    except InputError as error:
        raise InputError(f"Cannot load {path.name}: {error}") from None
    except PermissionError as error:
        raise InputError(f"Cannot load {path.name}: {error.strerror}.") from None
    except (
        OSError,
        RuntimeError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
    ) as error:
        raise InputError(f"{path.name} is cut off or damaged ({error}). Copy or save it again.") from None


def _require_ours(file: Any) -> None:
    if not np.array_equal(file.attrs.get("format"), np.bytes_(FORMAT)):
        hint = " Read an OMX file with jt.read_omx." if "OMX_VERSION" in file.attrs else ""
        raise InputError(f"it is an HDF5 file, but jt.save did not write it.{hint}")
    if (version := int(file.attrs["version"])) > VERSION:
        raise NewerFile(f"it has format version {version}, and this release reads up to {VERSION}")
