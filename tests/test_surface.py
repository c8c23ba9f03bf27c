"""A program written for any release keeps working: no name, argument or flag goes."""

import re

import pytest

from .pages import ROOT
from .surface import breaks, recorded, surface


def test_nothing_that_was_released_has_gone_and_all_that_is_new_is_recorded():
    old, new = recorded(), surface()
    assert [name for name in old if name not in new or breaks(old[name], new[name])] == []
    assert new == old, "Run `make api`."


def test_every_public_name_is_in_the_reference():
    """Whatever is public is kept for ever, so plumbing must start with an underscore."""
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    shown = {word for code in re.findall(r"`+([^`]+)`+", reference) for word in re.findall(r"\w+", code)}
    assert [name for name in surface() if "." in name and name.rpartition(".")[2] not in shown] == []


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a b= *c= *d=", False),
        ("a= b= c=", False),
        ("a b=", True),
        ("b= a *c=", True),
        ("a *b= *c=", True),
        ("a b *c=", True),
        ("a b= *c= *d", True),
    ],
)
def test_what_counts_as_a_break(new, broken):
    assert breaks(["a", "b=", "*c="], new.split()) == broken
