"""The public API is what docs/reference.md lists, and every call in released_api.txt still works."""

import dataclasses
import functools
import inspect
import re
from pathlib import Path

import pytest

import epijax as ej

HERE = Path(__file__).parent
RESULTS = (
    ej.Trajectory,
    ej.Ensemble,
    ej.Filtered,
    ej.FinalSize,
    ej.Equilibrium,
    ej.Tracked,
    ej.Backtest,
    ej.Minimum,
    ej.Plan,
    ej.Allocation,
    ej.Comparison,
    ej.Fit,
    ej.Posterior,
    ej.Forecast,
    ej.UnobservedGroup,
)


def documented():
    for row in re.findall(r"^\| (`.*) \|$", (HERE.parent / "docs/reference.md").read_text(encoding="utf-8"), re.M):
        names, members = (re.findall(r"`([\w.]+)`", cell) for cell in row.split("|")[::2])
        yield from names
        yield from (f"{names[0]}.{member}" for member in members)


def find(path):
    """The object at a dotted path, or None for a field that has no value on its class."""
    *owners, name = path.split(".")
    owner = functools.reduce(getattr, owners, ej)
    if dataclasses.is_dataclass(owner) and name in owner.__dataclass_fields__:
        return None
    return getattr(owner, name)


def is_called(found):
    return callable(found) and found not in (*RESULTS, ej.Rate, ej.Status, ej.SolveError)


def arguments(found):
    """Each argument as text: its place unless it is keyword-only, its name, and its default."""
    return [
        f"{'' if each.kind >= each.KEYWORD_ONLY else f'{place}:'}{each.name}"
        + ("" if each.default is each.empty else f"={each.default!r}".replace(" ", ""))
        for place, each in enumerate(inspect.signature(found).parameters.values())
        if not each.name.startswith("_")
    ]


def test_the_reference_lists_what_is_exported():
    assert {path for path in documented() if "." not in path} == set(ej.__all__) == set(dir(ej)) - {"__version__"}
    assert {f"theory.{name}" for name in ej.theory.__all__} < set(documented())


def test_every_public_name_has_a_docstring_and_the_main_ones_an_example():
    public = {path: find(path) for path in documented()}
    assert [path for path, found in public.items() if isinstance(found, property) and not found.__doc__] == []
    assert [path for path, found in public.items() if callable(found) and not inspect.getdoc(found)] == []
    main = (
        "Model SIR Step simulate final_size r0 sweep Best minimize Problem Observation fit infer forecast read_counts"
    )
    assert [name for name in main.split() if "Example:" not in public[name].__doc__] == []


@pytest.mark.parametrize("line", (HERE / "released_api.txt").read_text(encoding="utf-8").splitlines())
def test_a_released_call_still_works(line):
    path, *released = line.split()
    assert path in documented()
    if is_called(found := find(path)):
        assert set(released) <= set(arguments(found))
        assert all("=" in added for added in set(arguments(found)) - set(released))


if __name__ == "__main__":  # At a release, this gives the new released_api.txt.
    for path in dict.fromkeys(documented()):
        print(path, *(arguments(find(path)) if is_called(find(path)) else []))
