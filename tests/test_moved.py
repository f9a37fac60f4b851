"""Import paths of earlier releases keep working."""

import pickle
from importlib import import_module

import pytest

import tomoflow
from tomoflow.moved import NEW_PATHS


@pytest.mark.parametrize("old", NEW_PATHS)
def test_an_old_path_gives_the_module_itself(old):
    module = import_module(NEW_PATHS[old])
    assert import_module(old) is module
    assert getattr(tomoflow, old.removeprefix("tomoflow.")) is module


def test_a_pickle_that_names_an_old_path_opens():
    assert pickle.loads(b"ctomoflow.grid\nGrid\n.") is tomoflow.Grid
