"""The peers' own virtual environments, under build/peers or the folder that EQUICLUST_PEERS names."""

import os
import subprocess
import sys
from pathlib import Path

FOLDER = Path(os.environ.get("EQUICLUST_PEERS", Path(__file__).resolve().parents[1] / "build" / "peers"))
# What each environment installs, the peer's own package first. They cannot share one: fair-kmeans needs NumPy 1, and
# the HiGHS inside OR-Tools clashes with highspy's.
PACKAGES = {
    "superkmeans": ["superkmeans"],
    "token_vectors": ["huggingface_hub", "safetensors", "numpy"],
    "lp_rounding": ["scipy", "scikit-learn"],
    "k_means_constrained": ["k-means-constrained"],
    "fair_kmeans": ["fair-kmeans"],
    "kmedoids": ["kmedoids", "numpy"],
    "pygeoda": ["pygeoda", "numpy"],
}


def peer_python(peer: str) -> str:
    """The interpreter of a peer's environment, which the first call installs."""
    environment = FOLDER / peer
    python = environment / "bin/python"
    if not (environment / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PACKAGES[peer]], check=True)
        (environment / "ready").touch()
    return str(python)
