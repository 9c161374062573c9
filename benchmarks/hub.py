"""Forecast every round of a season of a US forecast hub, from the data as they were then known.

It reads only vintages.csv.gz, rounds.csv and locations.csv. With --score, it then sets the
forecasts against the season's truth.csv and against the hub's ensemble in scores.csv.
"""

import argparse
import datetime
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxepi as je

SCENARIO = Path(__file__).parent / "scenarios" / "hub.toml"
TEXT = {"location": str}


def forecast_season(folder: Path, target: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        # Without their names, the places go by their codes, as the hubs want.
        places = Path(scratch, "locations.csv")
        locations = pd.read_csv(folder / "locations.csv", dtype=TEXT)
        locations[["location", "population"]].to_csv(places, index=False)
        vintages = (folder / "vintages.csv.gz").resolve()
        files = {"population.groups": str(places), "fit.data": str(vintages)}
        scenario = je.load_scenario(SCENARIO, files)
    rounds = pd.read_csv(folder / "rounds.csv", dtype=TEXT)
    pairs = rounds[["as_of", "reference_date"]].drop_duplicates()
    found = []
    # Places may have had different versions in one round, and each must then see its own.
    for _, some in pairs.groupby(pairs.groupby("reference_date").cumcount()):
        dates = [tuple(map(datetime.date.fromisoformat, pair)) for pair in some.to_numpy()]
        wanted = rounds.merge(some)[["reference_date", "location"]]
        found.append(je.backtest(scenario, dates).quantiles.merge(wanted))
    return pd.concat(found).assign(target=target)


def score(forecasts: pd.DataFrame, folder: Path) -> None:
    truth = pd.read_csv(folder / "truth.csv", dtype=TEXT)
    truth = truth.rename(columns={"date": "target_end_date", "value": "count"})
    rows = forecasts.merge(truth)
    level = rows["output_type_id"]
    miss = np.log1p(rows["value"]) - np.log1p(rows["count"])
    rows["ours"] = 2 * ((miss > 0) - level) * miss
    rows["outside"] = ((level == 0.025) & (miss > 0)) | ((level == 0.975) & (miss < 0))
    keys = ["location", "reference_date", "target_end_date"]
    ours = rows.groupby(keys).agg({"ours": "mean", "outside": "any"}).reset_index()
    theirs = pd.read_csv(folder / "scores.csv", dtype=TEXT)
    theirs = theirs[theirs["model"].str.endswith("-ensemble")]
    both = ours.merge(theirs.rename(columns={"target_date": "target_end_date"}))
    print(
        "| weeks ahead | counts | WIS of the log, over the ensemble's | in the 95% band | theirs |"
    )
    print("|---|---|---|---|---|")
    for ahead, part in [*both.groupby("horizon"), ("all", both)]:
        ratio = part["ours"].mean() / part["wis_log"].mean()
        inside = f"{1 - part['outside'].mean():.1%} | {part['in95'].mean():.1%}"
        print(f"| {ahead} | {len(part):,} | {ratio:.3f} | {inside} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, required=True, help="The forecast.csv to write.")
    parser.add_argument("--target", help="Its name in that file. The default goes by the folder's.")
    parser.add_argument("--score", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    disease = "covid" if "covid" in options.folder.resolve().name.casefold() else "flu"
    forecasts = forecast_season(options.folder, options.target or f"wk inc {disease} hosp")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    forecasts.to_csv(options.out, index=False, float_format="%.10g")
    fits = len(forecasts.groupby(["reference_date", "location"]))
    print(f"{fits:,} forecasts in {time.process_time():.0f} s of processor time.")
    if options.score:
        score(forecasts, options.folder)


if __name__ == "__main__":
    main()
