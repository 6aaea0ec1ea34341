"""`equiclust audit`."""

from pathlib import Path


def test_audit_is_exact_at_the_bound(run):
    Path("teams.csv").write_text("team,sex\n" + "red,F\n" * 2 + "red,M\n" * 3 + "blue,F\n" * 3 + "blue,M\n" * 2)
    assert "No violation" in run("audit teams.csv --label team --protect sex --tolerance 0.2").out
    line = "audit teams.csv --label team --protect sex --min-share F:0.4000001"
    assert run(f"{line} --json", 1).json["violations"] == [
        {"cluster": "red", "measure": "share", "group": "sex=F", "value": 0.4, "lower": 0.4000001, "upper": None}
    ]
    out = run(line, 1).out
    assert "40.0%*" in out and "Cluster red: share of sex=F is 40%, below 40.00001%." in out
    assert run(f"{line} -q", 1).out == ""


def test_audit_gives_numbered_clusters_their_own_bounds(run):
    Path("in.csv").write_text("cluster,w\n2,5\n0,1\n0,1.5\n")
    record = run("audit in.csv --weight w --max-size 3,1,4 --json", 1).json
    assert [(each["cluster"], each["size"]) for each in record["clusters"]] == [(0, 2.5), (1, 0), (2, 5)]
    assert [each["cluster"] for each in record["violations"]] == [2]


def test_audit_passes_what_fit_wrote(run):
    rules = "--protect sex --balance 0.8 --chromatic family --min-size 20"
    run(f"fit people.csv -k 3 {rules} -o out.parquet")
    assert run(f"audit out.parquet {rules} --json").json["checks"] == 3 * (2 + 20 + 1)


def test_labels_of_another_tool(run):
    Path("in.csv").write_text("c,n\n10,1\n2.0,1\n2,1\na,1\nA,1\n,1\n")
    found = run("audit in.csv --label c --missing drop --min-size 1 --json").json["clusters"]
    assert [(each["cluster"], each["rows"]) for each in found] == [("2", 2), ("10", 1), ("A", 1), ("a", 1)]
