import pandas as pd
import pytest

from .cases import approx

pytestmark = pytest.mark.optimised


@pytest.mark.slow
@pytest.mark.thorough
def test_quick_makes_every_figure_the_table_and_the_claims(cli, tmp_path):
    summary = cli("reproduce", "--out", tmp_path, "--quick", "--json").json
    assert len(list(tmp_path.glob("*.png"))) == 7
    table = pd.read_csv(tmp_path / "numbers.csv").set_index(["network", "quantity"])
    assert table["paper"].count() == 22
    assert (table["lowest"] < table["highest"]).sum() > 20
    for quantity in ("beta", "mean degree", "R0, uncorrelated formula"):
        row = table.loc["SBM", quantity]
        assert row["ours"] == approx(row["paper"], rel=0.02)
    holds = {claim["claim"]: claim["holds"] for claim in summary["claims"]}
    assert holds["High degrees come first for vaccination"]
    assert holds["The loss rises with delay"]


def test_a_misspelt_figure_gets_the_nearest(cli, tmp_path):
    assert "Did you mean 'delay'" in cli("reproduce", "--out", tmp_path, "--figure", "delays").err
