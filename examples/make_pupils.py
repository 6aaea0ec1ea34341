"""Writes pupils.csv: 48 synthetic pupils, as a teacher would type them, with the friends that each has named.

Run as `python examples/make_pupils.py`.
"""

from pathlib import Path

import numpy as np
import polars as pl

GIRLS = "Ada Bea Cleo Dana Eva Faye Gia Hana Ines Jade Kira Lena Mia Nora Ola Pia Rosa Sara Tess Uma Vera Wren Yara Zoe"
BOYS = "Abel Ben Carl Dev Eli Finn Gus Hugo Ivan Jon Kai Leo Max Nils Omar Paul Raj Sam Tom Umar Vic Will Yuri Zac"


def pupils(seed: int = 0) -> pl.DataFrame:
    """Each pupil names two friends from a circle of six. Three pupils must be kept from another one."""
    rng = np.random.default_rng(seed)
    names = np.array([*GIRLS.split(), *BOYS.split()])
    n = len(names)
    circles = np.concatenate([rng.permutation(n // 2), n // 2 + rng.permutation(n // 2)]) // 6
    others = (circles[:, None] == circles) & ~np.eye(n, dtype=bool)
    not_with = {"Ben": "Max", "Cleo": "Tess", "Kai": "Omar"}
    return pl.DataFrame(
        {
            "name": names,
            "sex": np.repeat(["F", "M"], n // 2),
            "support": np.where(rng.permutation(n) < 9, "yes", "no"),
            "score": rng.normal(65, 12, n).round().astype(int),
            "friends": [", ".join(rng.choice(names[circle], 2, replace=False)) for circle in others],
            "not_with": [not_with.get(name) for name in names],
        }
    ).sort("name")


if __name__ == "__main__":
    pupils().write_csv(Path(__file__).with_name("pupils.csv"))
