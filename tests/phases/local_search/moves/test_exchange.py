"""Each way to propose an exchange, on labels that no other way improves."""

import numpy as np
from annealing_lab import Lab, items_for, only

import equiclust as eq
from equiclust.phases.local_search.parameters import Style, Styles

LINE = [0, 1, 2, 10, 11, 12]
# Each item's one near item is the next in its own half of the line.
NEAR = [[1], [2], [0], [4], [5], [3]]


def labels_after(items, labels, *moves, near=NEAR, style=None):
    return Lab(items, labels, only(style or Style(), "exchanges", *moves), near=near, penalty=1e3).run().tolist()


def test_an_item_joins_the_cluster_of_a_near_one():
    assert labels_after(items_for(LINE, 2, []), [0, 0, 1, 1, 1, 1]) == [0, 0, 0, 1, 1, 1]


def test_an_item_joins_a_near_one_in_exchange_for_any_member():
    items, start = items_for(LINE, 2, eq.Size(3, 3)), [0, 0, 1, 0, 1, 1]
    near = [[1], [0], [0], [4], [5], [4]]
    assert labels_after(items, start, near=near) == start
    assert labels_after(items, start, "any_member", near=near) == [0, 0, 0, 1, 1, 1]


def test_a_random_partner_reaches_a_cluster_that_no_near_item_is_in():
    items, start = items_for(LINE, 2, eq.Size(max=[2, 4])), [0, 0, 0, 1, 1, 1]
    assert labels_after(items, start) == start
    assert labels_after(items, start, "random_partners") == [0, 0, 1, 1, 1, 1]


def test_an_item_returns_to_the_cluster_that_wants_it():
    pins = {"old": [1, *[np.nan] * 5]}
    items, start = items_for(LINE, 2, eq.Soft(eq.Pin("old"), 500), attributes=pins), [0, 0, 0, 1, 1, 1]
    assert labels_after(items, start) == start
    assert labels_after(items, start, "returns") == [1, 0, 0, 1, 1, 1]


def test_a_remote_item_is_left_out():
    items, start = items_for([0, 1, 2, 10, 11, 99], 2, eq.LeaveOut(price=20)), [0, 0, 0, 1, 1, 1]
    near = [[1], [2], [0], [4], [3], [4]]
    assert labels_after(items, start, near=near) == start
    assert labels_after(items, start, "leaving_out", near=near) == [0, 0, 0, 1, 1, 2]


def test_mending_moves_only_what_is_at_fault():
    # Item 3 would be cheaper in the first cluster, but nothing near it is broken.
    items = items_for([0, 1, 2, 3, 20, 21, 22, 30], 3, eq.Apart([(5, 6)]))
    near = [[1], [0], [1], [2], [5], [6], [5], [6]]
    style = only(Styles().mending, "focus", "random_partners")
    lab = Lab(items, [0, 0, 0, 1, 1, 2, 2, 2], style, near=near, penalty=1e3)
    lab.stage["until_valid"] = True
    labels = lab.run()
    assert lab.valid and labels[5] != labels[6] and labels[3] == 1
