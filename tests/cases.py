"""Small problems. They share one shape, so that the suite compiles each program once."""

from pathlib import Path

import numpy as np
import pytest

import jaxepi as je

ROOT = Path(__file__).parents[1]
LABELS = ("young", "adult", "old")
SIZES = np.array([2000.0, 5000.0, 3000.0])
CONTACTS = np.array([[9.0, 5.0, 0.6], [2.0, 5.0, 1.2], [0.4, 2.0, 2.0]])
DAYS, STEP, STEPS = 60, 0.5, 120

TOWN = """
[population]
contacts = "contacts.csv"
groups = "groups.csv"

[disease]
r0 = 2.5
infectious_days = 4
initial_infected = 20

[vaccination]
per_day = 80
max_rate = 0.1

[time]
days = 60
step = 0.5
"""


def population():
    return je.Population(CONTACTS, SIZES, LABELS)


def model(resource, **disease):
    kind = je.TestingModel if resource == "testing" else je.VaccinationModel
    disease = disease if "beta" in disease else {"r0": 2.5, **disease}
    return kind(population(), **{"infectious_days": 4, **disease})


def supply(resource, **changes):
    usual = {
        "testing": {"per_day": 600, "max_rate": 0.4},
        "vaccination": {"per_day": 80, "max_rate": 0.1},
    }
    return je.Supply(**{**usual[resource], **changes})


def problem(of, limits=None, **changes):
    """A problem for a model, or for the paper's model of a resource."""
    of = model(of) if isinstance(of, str) else of
    limits = limits or {resource: supply(resource) for resource in of.resources}
    return je.Problem(of, limits, **{"initial_infected": 20, "days": DAYS, "step": STEP, **changes})


def write_town(folder, labels=LABELS):
    quoted = ['"' + label.replace('"', '""') + '"' for label in labels]
    rows = [",".join([name, *map(str, row)]) for name, row in zip(quoted, CONTACTS, strict=True)]
    sizes = [f"{name},{size:.0f}" for name, size in zip(quoted, SIZES, strict=True)]
    (folder / "contacts.csv").write_text(
        "\n".join([",".join(["group", *quoted]), *rows, ""]), "utf-8"
    )
    (folder / "groups.csv").write_text("\n".join(["group,size", *sizes, ""]), "utf-8")
    (folder / "town.toml").write_text(TOWN)
    return folder / "town.toml"


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array."""
    if np.ndim(expected) > 1:
        return pytest.approx(np.asarray(expected), **tolerances)
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def slow(*values):
    """A case of a parametrised test that only `make test-slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)
