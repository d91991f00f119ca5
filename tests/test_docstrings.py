"""`help()` is enough: every exported function and class documents its arguments and result."""

import importlib
import inspect
import re

import pytest

PACKAGES = ["macgym", "baselines", "agents", "macgym_lab.comparison", "macgym_lab.suite"]
PACKAGES += ["agents.export"]
EXPORTED = {
    f"{package}.{name}": thing
    for package in PACKAGES
    for module in [importlib.import_module(package)]
    for name in module.__all__
    if callable(thing := getattr(module, name))
}


def undocumented(thing):
    text = inspect.cleandoc(thing.__doc__ or "")
    if not text or text.startswith(f"{thing.__name__}("):  # A dataclass's own default.
        return ["a docstring"]
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    sections = " ".join(re.findall(r"(?m)^(?:Args|Attributes):(\n(?: +.*\n?|\n)+)", text))
    described = set(re.findall(r"(?m)^ {4}\**(\w+)(?: \(.*\))?:", sections))
    signature = inspect.signature(thing)
    missing = [name for name in signature.parameters if name not in described]
    gives = not inspect.isclass(thing) and signature.return_annotation is not None
    return missing + ["Returns"] * (gives and "\nReturns:" not in text)


@pytest.mark.parametrize("name", EXPORTED)
def test_an_exported_name_documents_its_arguments(name):
    assert undocumented(EXPORTED[name]) == []


def test_the_check_finds_what_is_left_out():
    def halve(value, twice) -> float:
        """Halve a value, perhaps twice.

        Args:
            value: What to halve.
        """

    assert undocumented(halve) == ["twice", "Returns"]
