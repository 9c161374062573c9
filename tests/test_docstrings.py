"""The examples in the docstrings, run in JAX's default precision as a user would run them."""

import doctest

import jax
import numpy as np
import pytest

import jaxepi as je

# What these hold is shown in the example of whatever returns, raises or saves them.
WITHOUT = {"Fit", "InputError", "InputWarning", "Observation", "Outbreaks", "Scenario"}
WITHOUT |= {"Backtest", "Forecast", "Validation", "load_policy", "__version__"}
NAMES = [name for name in je.__all__ if name not in WITHOUT]


def example(name):
    names = {"je": je, "np": np, "__name__": "example"}
    return doctest.DocTestParser().get_doctest(getattr(je, name).__doc__, names, name, None, 0)


def test_every_main_name_has_an_example_with_a_result():
    assert [name for name in NAMES if not any(line.want for line in example(name).examples)] == []


@pytest.fixture
def float32():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.InputWarning")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.thorough
def test_the_example_gives_what_it_shows(name, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    said = []
    assert not doctest.DocTestRunner().run(example(name), out=said.append).failed, "".join(said)
