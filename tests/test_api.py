"""The public API is what docs/reference.md lists, and every call in released_api.txt still works."""

import dataclasses
import enum
import functools
import inspect
import re
import types
import typing
from pathlib import Path

import equinox as eqx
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


def written_docstring(found):
    """Not one that is inherited from another package, or that Python makes up from the signature."""
    home = getattr(found.fget if isinstance(found, property) else found, "__module__", None) or found.__name__
    text = (vars(found).get("__doc__") if isinstance(found, type) else found.__doc__) or ""
    is_made_up = isinstance(found, type) and re.fullmatch(rf"{found.__name__}(\(.*\))?|An enumeration\.", text, re.S)
    return text if home.partition(".")[0] in ("epijax", __name__.partition(".")[0]) and not is_made_up else ""


def has_docstring_below(package, name):
    """Whether a string follows the assignment of a name, which is how an alias of a type is described."""
    sources = (path.read_text(encoding="utf-8") for path in Path(package.__file__).parent.rglob("*.py"))
    return any(re.search(rf'^{name}(: \w+)? = .*\n"""\w', source, re.M) for source in sources)


def is_described(path, package=ej):
    *owners, name = path.split(".")
    owner = functools.reduce(getattr, owners, package)
    found = inspect.getattr_static(owner, name, None) if isinstance(owner, type) else getattr(owner, name)
    if not isinstance(owner, type):
        is_alias = typing.get_origin(found) is not None or found is typing.Any
        return has_docstring_below(package, name) if is_alias else bool(written_docstring(found))
    if isinstance(found, property) or callable(getattr(owner, name, None)):
        versions = [getattr(base, name) for base in owner.__mro__ if name in vars(base)]
        return any(written_docstring(getattr(each, "func", each)) for each in versions)
    if isinstance(found, functools.cached_property):
        return bool(found.__doc__)
    # A field is described by an entry such as "lower, upper: ...", or by its name in backticks.
    entry = rf"^ *(\w+, )*{name}(, \w+)*: +\S|`{name}`"
    return any(re.search(entry, written_docstring(base), re.M) for base in owner.__mro__)


def test_a_missing_description_is_noticed():
    @dataclasses.dataclass
    class Base:
        """It has a `size`, and a count that goes unnamed."""

        size: int
        count: int

    class Module(eqx.Module):
        """Attributes:
        lower, upper: the ends.
        """

        lower: float
        upper: float
        middle: float = 0.0

        @property
        def width(self): ...

    class Pair(typing.NamedTuple):
        first: int

    class Colour(enum.IntEnum):
        RED = 1

    class Error(ValueError): ...

    @dataclasses.dataclass
    class Child(Base): ...

    classes = {each.__name__: each for each in (Base, Module, Pair, Colour, Error, Child)}
    made_up = types.SimpleNamespace(**classes, Either=int | str, Call=typing.Callable[[], int], __file__=__file__)
    described = ["Base", "Base.size", "Child.size", "Module.lower", "Module.upper"]
    lacking = "Base.count Module.middle Module.width Pair Pair.first Pair.index Colour Error Child Either Call"
    assert [path for path in described + lacking.split() if is_described(path, made_up)] == described


def test_every_public_name_is_described():
    assert [path for path in documented() if not is_described(path)] == []


def undocumented(found):
    """The arguments that have no entry and are not named in backticks, and "Returns" if a function has no such part."""
    owners = (*found.__mro__[:-1], found.__init__) if isinstance(found, type) else ()
    text = (
        "\n".join(map(written_docstring, filter(inspect.isfunction, owners[-1:]))) if owners else inspect.getdoc(found)
    )
    text += "\n".join(map(written_docstring, owners[:-1]))
    names = [name for name in inspect.signature(found).parameters if name != "self" and not name.startswith("_")]
    lacking = [name for name in names if not re.search(rf"^ *(\w+, )*{name}(, \w+)*: +\S|`{name}\b", text, re.M)]
    is_function = not owners and "self" not in inspect.signature(found).parameters
    return lacking + ["Returns"] * (is_function and "Returns:" not in text)


def test_every_argument_and_result_is_described():
    def sparse(first, second):
        """Of `first`."""

    assert undocumented(sparse) == ["second", "Returns"]
    calls = {path: find(path) for path in documented() if is_called(find(path))}
    assert {path: undocumented(found) for path, found in calls.items() if undocumented(found)} == {}


def test_the_api_pages_hold_every_public_name_once():
    pages = "".join(page.read_text(encoding="utf-8") for page in HERE.parent.glob("docs/api/*.md"))
    assert sorted(re.findall(r"^::: epijax\.(\w+)$", pages, re.M)) == sorted(ej.__all__)


def test_the_manual_lists_every_status():
    page = (HERE.parent / "docs/models.md").read_text(encoding="utf-8")
    assert [status.name for status in ej.Status if f"`{status.name}`" not in page] == []


def test_the_citation_is_of_this_version():
    assert f"version: {ej.__version__}\n" in (HERE.parent / "CITATION.cff").read_text(encoding="utf-8")


def test_the_main_names_have_an_example():
    main = (
        "Model SIR Step simulate final_size r0 sweep Best minimize Problem Observation fit infer forecast read_counts"
    )
    assert [name for name in main.split() if "Example:" not in find(name).__doc__] == []


@pytest.mark.parametrize("line", (HERE / "released_api.txt").read_text(encoding="utf-8").splitlines())
def test_a_released_call_still_works(line):
    path, *released = line.split()
    assert path in documented()
    if is_called(found := find(path)):
        made_optional = {argument.partition("=")[0] for argument in arguments(found)}
        assert set(released) <= set(arguments(found)) | made_optional
        assert all("=" in added for added in set(arguments(found)) - set(released))


if __name__ == "__main__":  # At a release, this gives the new released_api.txt.
    for path in dict.fromkeys(documented()):
        print(path, *(arguments(find(path)) if is_called(find(path)) else []))
