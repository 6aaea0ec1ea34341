"""Running the command line inside the test's process, in a folder that holds a small synthetic table."""

import json
import re
import shlex
import sys
from dataclasses import dataclass, replace

import numpy as np
import oracles
import polars as pl
import pytest

from equiclust.cli import app
from equiclust.cli.labelling import LabelledOutput, check_labelling
from equiclust.cli.tables import Extras, PrepareOptions, TableSource
from equiclust.cli.tables.storing import store
from equiclust.cli.tables.surveying import survey


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def people(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, groups = oracles.people(60)
    rows = np.arange(60)
    columns = {"x": X[:, 0].round(3), "y": (1000 * X[:, 1]).round(), **groups}
    frame = pl.DataFrame({"name": [f"p{row}" for row in rows], **columns})
    frame = frame.with_columns(family=pl.Series([f"f{row // 3}" for row in rows]))
    frame.write_csv("people.csv")
    return frame


@pytest.fixture
def run(people, capsys, monkeypatch):
    """Run a command, and check its exit code."""

    def run(line, code=0):
        monkeypatch.setattr(sys, "argv", ["equiclust", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            app()
        out, err = capsys.readouterr()
        # Whether a command announces compilation depends on what ran before it.
        ran = Ran(stop.value.code, out, re.sub(r"(?m)^Compiling for this machine.*\n", "", err))
        assert ran.code == code, ran.err
        assert "Traceback" not in ran.err
        return ran

    return run


@pytest.fixture
def write_labelled():
    """Write a table that is in memory back, with these labels for its kept rows."""

    def write(path, table, labels, kept=None, *, column="cluster", overwrite=False):
        source = TableSource.holding(table)
        check_labelling(path, source, table, [column], overwrite)
        rows = store(survey(source, table, PrepareOptions(features=()), Extras()))
        rows = rows if kept is None else replace(rows, mask=kept)
        LabelledOutput.planned(path, rows).write({column: np.asarray(labels)})

    return write
