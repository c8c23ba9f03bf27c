"""Reading Open Matrix (OMX 0.2) files: zone matrices in HDF5."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError, listing
from ..reader.cells import as_id
from ..reader.delimited import require_few_zones
from ..reader.reading import Reading
from ..reader.text import existing_file

if TYPE_CHECKING:
    import pandas as pd

NO_LOOKUP = "has_no_lookup"
"""In a DataFrame's `attrs`, it says that the labels only count the rows."""
_COMPRESSION = {307: "bzip2", 32001: "blosc", 32026: "blosc2"}


def read_omx(
    path: Any, *, matrix: str | None = None, lookup: str | None = None, encoding: str | None = None
) -> "pd.DataFrame":
    """Read one matrix of an OMX file.

    Args:
        path: The file.
        matrix: The matrix's name. Needed if the file has several.
        lookup: The name of the zone labels. Needed if the file has several that differ. Without any, the
            rows are numbered from 1, and as demand they stand for the network's zones in rising order.
        encoding: That of labels which are text, if it is not UTF-8.

    Returns:
        A DataFrame labelled with zone ids, origins in rows, with NaN for the file's missing value. It is
        accepted wherever demand is, and matched to the network's zones by label.
    """
    return load_omx(path, matrix, lookup, Reading({"encoding": encoding}))


@contextmanager
def _opened(source: Any) -> Iterator[tuple[Any, str]]:
    import h5py

    path = existing_file(source)
    try:
        with h5py.File(path, "r") as file:
            yield file, path.name
    except (OSError, KeyError) as error:
        raise InputError(f"{path.name} is not a readable OMX (HDF5) file: {error}.") from None


def matrix_names(source: Any) -> list[str]:
    with _opened(source) as (file, _):
        return list(_datasets(file, "data"))


def load_omx(source: Any, matrix: str | None, lookup: str | None, reading: Reading) -> "pd.DataFrame":
    import pandas as pd

    with _opened(source) as (file, name):
        matrices, lookups = _datasets(file, "data"), _datasets(file, "lookup")
        values = _values(matrices[_choose(matrices, matrix, "matrix", name)], name)
        if lookup is not None:
            _choose(lookups, lookup, "lookup", name)
        rows, columns = (_labels(lookups, lookup, axis, values.shape[axis], name, reading) for axis in (0, 1))
    frame = pd.DataFrame(values, pd.Index(rows, name="origin"), pd.Index(columns, name="destination"))
    frame.attrs = {} if lookups else {NO_LOOKUP: True}
    return frame


def _datasets(file: Any, name: str) -> dict[str, Any]:
    """The arrays in a group. Those stored in other files are left alone: reading one file opens one file."""
    import h5py

    def members(group: Any, kind: type) -> dict[str, Any]:
        own = (n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink))
        return {n: group[n] for n in own if isinstance(group[n], kind)}

    arrays = members(members(file, h5py.Group).get(name, {}), h5py.Dataset)
    return {n: array for n, array in arrays.items() if not (array.external or array.is_virtual)}


def _choose(options: Mapping[str, Any], wanted: str | None, kind: str, source: str) -> str:
    if wanted in options or (wanted is None and len(options) == 1):
        return wanted or next(iter(options))
    if not options:
        raise InputError(f"{source} holds no {kind}" + (f", so none named {wanted!r}." if wanted else "."))
    found = listing(map(repr, options), len(options), most=20)
    fault = f"has more than one {kind}" if wanted is None else f"has no {kind} {wanted!r}"
    raise InputError(f"{source} {fault}. Choose among {found} with jt.read_omx(path, {kind}=...).")


def _values(dataset: Any, source: str) -> NDArray[np.float64]:
    if dataset.ndim != 2 or dataset.dtype.kind not in "biuf":
        raise InputError(f"{source}: {dataset.name} is not a matrix of numbers.")
    require_few_zones(max(dataset.shape), source)
    stored = _unpacked(dataset, source)
    values = stored.astype(np.float64, copy=False)
    missing = np.ravel(dataset.attrs.get("NA", []))
    if missing.size and missing.dtype.kind in "iuf":
        values[stored == (missing.astype(stored.dtype) if stored.dtype.kind == "f" else missing)[0]] = np.nan
    return values


def _unpacked(dataset: Any, source: str) -> Any:
    """A dataset's values. Compression that HDF5 lacks, such as blosc, comes from hdf5plugin."""
    from h5py import h5z

    pipeline = dataset.id.get_create_plist()
    for code, _, _, name in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401
        if not h5z.filter_avail(code):
            method = _COMPRESSION.get(code) or name.decode(errors="replace") or f"the HDF5 filter {code}"
            raise InputError(
                f"{source}: {dataset.name} is compressed with {method}, which HDF5 cannot unpack on its own. "
                "Run `pip install hdf5plugin`, or save the file with zlib compression."
            )
    return dataset[()]


def _labels(
    lookups: dict[str, Any], wanted: str | None, axis: int, size: int, source: str, reading: Reading
) -> list[Any]:
    """The labels along one axis. A lookup serves both axes unless its DIM attribute names one."""
    side = ("rows", "columns")[axis]
    on_axis = {name: d for name, d in lookups.items() if axis in np.ravel(d.attrs.get("DIM", axis)).tolist()}
    if wanted in on_axis:
        on_axis = {wanted: on_axis[wanted]}
    if not on_axis:
        return list(range(1, size + 1))
    fitting = {
        name: _ids(dataset, source, reading) for name, dataset in on_axis.items() if dataset.shape == (size,)
    }
    if not fitting:
        raise InputError(
            f"{source}: the lookup {', '.join(on_axis)} does not fit the matrix's {size:,} {side}."
        )
    name = next(iter(fitting))
    if any(labels != fitting[name] for labels in fitting.values()):
        _choose(fitting, None, "lookup", source)
    if None in fitting[name] or len(set(fitting[name])) < size:
        raise InputError(
            f"{source}: the lookup {name!r} repeats or omits a label, so it cannot name the zones."
        )
    return fitting[name]


def _ids(dataset: Any, source: str, reading: Reading) -> list[Any]:
    labels, encoding = _unpacked(dataset, source).tolist(), reading.get("encoding", "utf-8")
    try:
        return [as_id(label.decode(encoding) if isinstance(label, bytes) else label) for label in labels]
    except ValueError as error:
        hint = " Name its code page with encoding=." * isinstance(error, UnicodeError)
        raise InputError(f"{source}, lookup {dataset.name}: {error}.{hint}") from None
