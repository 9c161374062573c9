"""From an edge list of ten million rows to a population, beside `pandas.read_csv` alone."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import duration, heading, in_own_process, race, row

import jaxepi as je

ROWS, PEOPLE = 10_000_000, 1_000_000


def main() -> None:
    heading(["file", "jaxepi", "`pandas.read_csv`", "ratio", "peak memory (target 2 GB)"])
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.integers(0, PEOPLE, (ROWS, 2)), columns=["source", "target"])
    files = {
        "`source,target`": table,
        "`t,i,j`, no header": table.assign(t=20 * (np.arange(ROWS) // 50))[
            ["t", "source", "target"]
        ],
        "`source,target,weight`": table.assign(weight=random.random(ROWS).round(3)),
        "ids as text": "p" + table.astype(str),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "contacts.csv")
        for name, frame in files.items():
            frame.to_csv(path, index=False, header="no header" not in name)
            ours, theirs = race(
                lambda: je.Population.from_graph(je.read_network(path)),
                lambda: pd.read_csv(path),
                rounds=2,
            )
            work = f"work = lambda: je.Population.from_graph(je.read_network({str(path)!r}))"
            memory = in_own_process(work)[1]
            row(name, duration(ours), duration(theirs), f"{ours / theirs:.1f}×", f"{memory:.2f} GB")


if __name__ == "__main__":
    main()
