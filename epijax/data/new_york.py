"""The counts of Table 1 in Melo and Santos, "Final size and partial distance estimate for the SEIRD model"."""

import pandas as pd

# Twelve days a line, as in the paper.
# fmt: off
_TABLE = {
    ("cases", "neighbours"): [
        0, 0, 0, 2, 2, 5, 7, 14, 17, 17, 46, 66,
        109, 151, 246, 475, 1017, 1833, 2449, 3887, 4877, 6497, 7925, 11364,
        13764, 15613, 18986, 21014, 24526, 27382, 30575, 34036, 39407, 43801, 47325, 51323,
    ],
    ("cases", "Manhattan"): [
        1, 1, 1, 3, 4, 8, 8, 11, 17, 18, 39, 48,
        71, 72, 111, 277, 590, 1038, 1314, 1863, 2072, 2572, 2887, 3616,
        4046, 4478, 5237, 5582, 6060, 6539, 7022, 7398, 8452, 9300, 9898, 10440,
    ],
    ("deaths", "neighbours"): [
        0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1,
        1, 2, 4, 4, 4, 6, 7, 10, 46, 81, 125, 173,
        229, 287, 418, 491, 570, 712, 935, 1123, 1310, 1573, 1775, 2012,
    ],
    ("deaths", "Manhattan"): [
        0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
        0, 0, 0, 0, 0, 0, 0, 0, 10, 19, 35, 43,
        55, 65, 93, 103, 119, 129, 165, 178, 215, 264, 390, 436,
    ],
}
# fmt: on


def new_york_counts() -> pd.DataFrame:
    """Cumulative confirmed COVID-19 cases and deaths in and around Manhattan, 2 March to 6 April 2020.

    This is Table 1 of Melo and Santos. The columns have two levels, so `new_york_counts()["deaths"]["Manhattan"]`
    is a Series by date. "Manhattan" is the paper's group 2, New York County. "neighbours" is its group 1: Richmond,
    Kings, Queens, Bronx, Monmouth, Hudson and Bergen counties.

    Returns:
        A DataFrame by date.
    """
    dates = pd.date_range("2020-03-02", "2020-04-06", name="date")
    return pd.DataFrame(_TABLE, index=dates, dtype=float).rename_axis(columns=["series", "group"])
