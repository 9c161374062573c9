"""The files that releases stored, and the figures that those releases reached."""

import json
from pathlib import Path

FORMAT_1 = Path(__file__).parent / "format_1"
FORMAT_2 = Path(__file__).parent / "format_2"


def reached(folder):
    """For each piece of half-done work, how far it had got, and how it ended uninterrupted."""
    return json.loads((folder / "interrupted/checkpoints.json").read_text())


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())
