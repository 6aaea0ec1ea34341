"""Writes people.csv: 1,200 synthetic people, whose features depend on their groups, so that plain k-means splits them.

Run as `python examples/make_people.py`.
"""

from pathlib import Path

import numpy as np
import polars as pl


def people(n: int = 1200, seed: int = 0) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    female = rng.random(n) < 0.48
    race = rng.choice(3, n, p=[0.58, 0.28, 0.14])
    age = np.clip(rng.gamma(7, 5.2, n) + np.array([8, 2, -1])[race], 18, 80).round()
    career = 0.45 * np.log(age / 18) - 0.3 * female + np.array([0.15, -0.1, 0.0])[race]
    return pl.DataFrame(
        {
            "id": [f"P{number:04}" for number in range(1, n + 1)],
            "age": age.astype(int),
            "income": (31_000 * np.exp(career + rng.normal(0, 0.28, n))).round(-2).astype(int),
            "commute_km": rng.gamma(3, np.array([3.0, 5.5, 3.8])[race]).round(1),
            "sex": np.where(female, "F", "M"),
            "race": np.array(["A", "B", "C"])[race],
        }
    )


if __name__ == "__main__":
    people().write_csv(Path(__file__).with_name("people.csv"))
