"""The rules of a forecast hub."""

import pandas as pd

# What the tasks.json of the CDC's FluSight hub requires of a quantile forecast.
HUB_COLUMNS = (
    "reference_date target horizon target_end_date location output_type output_type_id value"
)
HUB_LEVELS = "0.01 0.025 0.05 0.1 0.15 0.2 0.25 0.3 0.35 0.4 0.45 0.5 0.55 0.6 0.65 0.7 0.75 0.8"
HUB_LEVELS += " 0.85 0.9 0.95 0.975 0.99"


def check_as_a_hub_would(file):
    table = pd.read_csv(file, dtype=str)
    assert list(table) == HUB_COLUMNS.split() and not table.isna().any(axis=None)
    assert set(table["output_type"]) == {"quantile"}
    assert set(table["horizon"]) == {"0", "1", "2", "3"}
    reference, end = (
        pd.to_datetime(table[key], format="%Y-%m-%d") for key in table.filter(like="date")
    )
    assert (end == reference + pd.to_timedelta(7 * table["horizon"].astype(int), "D")).all()
    assert set(reference.dt.day_name()) == {"Saturday"}
    for _, task in table.groupby(["reference_date", "target", "horizon", "location"]):
        assert task["output_type_id"].tolist() == HUB_LEVELS.split()
        values = task["value"].astype(float)
        assert values.is_monotonic_increasing and values.min() >= 0
