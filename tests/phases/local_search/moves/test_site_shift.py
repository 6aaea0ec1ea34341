"""A centre moves among the sites while its items stay."""

from annealing_lab import Lab, items_for, only

from equiclust.phases.local_search.parameters import Style


def test_each_centre_moves_to_its_median():
    items = items_for([0, 1, 2, 10, 11, 12], 2, [], sites=True)
    lab = Lab(items, [0, 0, 0, 1, 1, 1], only(Style(), "site_shifts"), centers=[0, 5])
    lab.run()
    assert lab.partition().centers.tolist() == [1, 4]


def test_a_centre_takes_the_site_of_an_empty_cluster_but_not_of_a_used_one():
    items = items_for([0, 0, 1], 3, [], sites=[[5.0], [0.0], [1.0]], allow_empty=True)
    lab = Lab(items, [0, 0, 2], only(Style(), "site_shifts"), centers=[0, 1, 2])
    lab.run()
    assert lab.partition().centers.tolist() == [1, 0, 2]
