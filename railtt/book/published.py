"""The values published by Canca, Barrena, Algaba and Zarzo (2014)."""

from pathlib import Path

import pandas as pd

PASSENGER_COUNT = 11_581
CANDIDATE_TRAIN_COUNT = 60  # where every train is full, the printed AVLF is trains / 60
FIGURE_6_FULL_TRAINS = range(5, 30)  # numbered from 1, for 50 trains of 5 wagons


def read_table2(*, rescaled: bool = False) -> pd.DataFrame:
    """Return Table 2 in per cent, indexed by ``wagons`` and ``trains``.

    With ``rescaled``, AVLF and AHLF are means over the launched trains, not over all 60 candidates.
    """
    table = pd.read_csv(Path(__file__).with_name("table2.csv"))
    if rescaled:
        factors = CANDIDATE_TRAIN_COUNT / table["trains"]
        table[["avlf", "ahlf"]] = table[["avlf", "ahlf"]].mul(factors, axis=0)
    return table.set_index(["wagons", "trains"])
