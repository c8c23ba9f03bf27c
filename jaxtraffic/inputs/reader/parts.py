"""Which of a file's sheets or layers holds the table that is wanted."""

from collections.abc import Mapping
from typing import NamedTuple

from ...errors import InputError, listing
from .cells import key
from .reading import Reading

_USUAL_NAMES = {
    "links": ("links", "link", "edges", "roads", "network"),
    "nodes": ("nodes", "node"),
    "turns": ("turns", "movements", "movement"),
    "demand": ("demand", "trips", "od", "matrix"),
}


class Wanted(NamedTuple):
    """A table to look for: what it holds, the keys of its headings, and the part if the user named one."""

    what: str
    known: Mapping[str, str]
    part: str | None
    reading: Reading

    def choose(self, fits: Mapping[str, bool], source: str, kind: str) -> str:
        """The part that the user named, or else the only one that its name or its content could mean."""
        if not fits:
            raise InputError(f"{source} holds no table.")
        if self.part is not None:
            found = [name for name in fits if name.casefold() == self.part.casefold()]
            fault = f"has no {kind} {self.part!r}"
        else:
            found = [name for name in fits if key(name) in _USUAL_NAMES.get(self.what, ())]
            found = found or [name for name in fits if fits[name] or len(fits) == 1]
            fault = f"does not say which {kind} has the {self.what}"
        if len(found) != 1:
            names = listing(map(repr, fits), len(fits), most=20)
            raise InputError(
                f"{source} {fault}. Choose among {names}, as in '{source}:{[*found, *fits][0]}'."
            )
        if self.part is None and len(fits) > 1:
            self.reading.note(f"{source}: the {kind} {found[0]} was read as the {self.what}.")
        return found[0]
