"""Writes three synthetic files for one imaginary region: towns.csv, depots.csv and wards.geojson.

Run as `python examples/make_places.py`.
"""

import json
from pathlib import Path

import numpy as np
import polars as pl

SOUTH_WEST = np.array([50.0, 5.0])


def towns(n: int = 240, seed: int = 0) -> pl.DataFrame:
    """Towns crowd around a few cities, and those near the first one gain clients next year.

    Some towns belong to a chain of shops, and the others have an empty cell there.
    """
    rng = np.random.default_rng(seed)
    cities = rng.uniform(0.2, 0.8, (5, 2))
    near = cities[rng.integers(5, size=n)] + rng.normal(0, 0.09, (n, 2))
    places = SOUTH_WEST + np.where(rng.random((n, 1)) < 0.5, near, rng.random((n, 2))) * (1, 1.5)
    chains = np.full(n, None)
    for name, town in zip("ABCD", rng.choice(n, 4, replace=False), strict=True):
        chains[np.argsort(((places - places[town]) ** 2).sum(axis=1))[:9:4]] = name
    clients = np.ceil(rng.lognormal(2.5, 0.6, n))
    growth = 1 + 1.5 * np.exp(-((places - SOUTH_WEST - cities[0] * (1, 1.5)) ** 2).sum(axis=1) / 0.04)
    return pl.DataFrame(
        {
            "name": [f"T{number:03}" for number in range(1, n + 1)],
            "lat": places[:, 0].round(4),
            "lon": places[:, 1].round(4),
            "clients": clients.astype(int),
            "kg": rng.gamma(3, 12, n).round(1),
            "chain": chains.tolist(),
            "next_year": (clients * growth).round().astype(int),
        }
    )


def depots(n: int = 14, seed: int = 1) -> pl.DataFrame:
    """Each depot has room for so many kilograms. Its rent rises with its room."""
    rng = np.random.default_rng(seed)
    places = (SOUTH_WEST + rng.uniform(0.1, 0.9, (n, 2)) * (1, 1.5)).round(4)
    room = rng.choice([1000, 1500, 2500], n)
    return pl.DataFrame(
        {
            "name": [f"D{number:02}" for number in range(1, n + 1)],
            "lat": places[:, 0],
            "lon": places[:, 1],
            "room": room,
            "rent": (room * rng.uniform(0.2, 0.4, n)).round(-1).astype(int),
        }
    )


def wards(side: int = 12, seed: int = 2) -> dict:
    """A grid of four-sided wards, with its corners pushed about."""
    rng = np.random.default_rng(seed)
    grid = np.stack(np.meshgrid(np.arange(side + 1), np.arange(side + 1), indexing="ij"), axis=-1)
    corners = (SOUTH_WEST[::-1] + (grid + rng.uniform(-0.3, 0.3, grid.shape)) / side * (1.5, 1)).round(4)
    features = []
    for x, y in np.ndindex(side, side):
        ring = corners[[x, x + 1, x + 1, x, x], [y, y, y + 1, y + 1, y]].tolist()
        properties = {"ward": f"W{len(features) + 1:03}", "people": int(rng.lognormal(8, 0.5))}
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}


if __name__ == "__main__":
    folder = Path(__file__).parent
    towns().write_csv(folder / "towns.csv")
    depots().write_csv(folder / "depots.csv")
    (folder / "wards.geojson").write_text(
        json.dumps(wards()).replace('{"type": "Feature",', '\n{"type": "Feature",') + "\n"
    )
