"""The rules on sums as resources: each item uses amounts of a few, and each cluster has a range for each sum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from equiclust.constraints.rules import Rules

# Amounts that are not whole are added with rounding, so their bounds are moved by this fraction of the largest sum.
SUM_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Resources:
    """Amounts are scaled by powers of two, so that the usual amount of each resource is about 1.

    Attributes:
        amounts: items × resources.
        low, high: clusters × resources.
        price: for each resource, what a unit outside its range adds to the objective. It is infinite for a hard rule.
        breach: what such a unit adds to the breach of the soft rules that have no price.
        site_low, site_high: sites × the first few resources: the further range of a cluster at that site.
        of_rules: rules × resources: the factor from a resource's price to the multiplier of a rule that bounds it.
        tightest: rules × clusters: whether the rule is the one that sets its resource's bound there.
        exact: whether floats add the amounts of every hard rule without rounding.
    """

    amounts: sparse.csr_array
    low: np.ndarray
    high: np.ndarray
    price: np.ndarray
    breach: np.ndarray
    site_low: np.ndarray
    site_high: np.ndarray
    of_rules: sparse.csr_array
    tightest: np.ndarray
    exact: bool

    @classmethod
    def of(cls, rules: Rules, lines: sparse.csr_array, site_bounds: np.ndarray | None, strict: bool) -> "Resources":
        """The resources of some items, leaving out those that no labels could take out of range.

        Args:
            lines: items × (classes + loads): each item's weight in each class, and its loads.
            site_bounds: rules × sites, or None.
            strict: whether to narrow the bounds on sums that floats cannot add exactly, and not to widen them.
        """
        first, resource, sign = _opposite_rows_joined(rules)
        amounts = sparse.csr_array(lines @ (sparse.csr_array(rules.by_class)[first] * sign[first, None]).T)
        low, high = _ranges(rules.bounds, resource, sign)
        site_low, site_high = _ranges(np.zeros((len(sign), 0)) if site_bounds is None else site_bounds, resource, sign)
        tightest = rules.bounds == np.where(sign[:, None] > 0, high.T[resource], -low.T[resource])

        least, most = (_sums(amounts, extreme(amounts.data, 0)) for extreme in (np.minimum, np.maximum))
        by_site = ((site_low > least) | (site_high < most)).any(axis=0)
        kept = np.r_[np.flatnonzero(by_site), np.flatnonzero(((low > least) | (high < most)).any(axis=0) & ~by_site)]
        amounts, magnitude, n_by_site = sparse.csr_array(amounts[:, kept]), (most - least)[kept], by_site.sum()
        amounts.eliminate_zeros()
        amounts.sort_indices()

        grain = 2.0 ** (np.frexp(magnitude)[1] - 52)
        inexact = (_sums(amounts, amounts.data % grain[amounts.indices] != 0) > 0) | bool(not rules.whole)
        price = rules.price[first[kept]]
        margin = SUM_ROUNDING * magnitude * np.where(price < np.inf, 1, inexact * (-1 if strict else 1))
        scale = 2.0 ** np.frexp(magnitude / np.maximum(_sums(amounts, None), 1) / 1.5)[1]
        amounts.data /= scale[amounts.indices]
        signs = sparse.csr_array((sign, resource, np.arange(len(sign) + 1)), shape=(len(sign), len(first)))
        return cls(
            amounts,
            (low[:, kept] - margin) / scale,
            (high[:, kept] + margin) / scale,
            price * scale,
            rules.breach[first[kept]] * scale,
            ((site_low[:, kept] - margin) / scale)[:, :n_by_site],
            ((site_high[:, kept] + margin) / scale)[:, :n_by_site],
            sparse.csr_array(signs[:, kept] / scale),
            tightest,
            not (inexact & (price == np.inf)).any(),
        )

    def __len__(self) -> int:
        return len(self.price)

    def with_resource(self, amounts: np.ndarray, low: np.ndarray, high: np.ndarray) -> "Resources":
        """These resources and one more, which is hard and comes from no rule."""
        rules = self.of_rules
        return replace(
            self,
            amounts=sparse.hstack([self.amounts, sparse.csr_array(amounts[:, None])], format="csr"),
            low=np.column_stack([self.low, low]),
            high=np.column_stack([self.high, high]),
            price=np.r_[self.price, np.inf],
            breach=np.r_[self.breach, 0.0],
            of_rules=sparse.csr_array((rules.data, rules.indices, rules.indptr), (rules.shape[0], len(self) + 1)),
        )

    def with_unbounded_cluster(self) -> "Resources":
        unbounded = np.full(len(self), np.inf)
        return replace(self, low=np.vstack([self.low, -unbounded]), high=np.vstack([self.high, unbounded]))

    @cached_property
    def hard(self) -> np.ndarray:
        return self.price == np.inf

    @cached_property
    def users(self) -> np.ndarray:
        """The item of each stored entry of `amounts`."""
        return np.repeat(np.arange(self.amounts.shape[0]), np.diff(self.amounts.indptr))

    @cached_property
    def n_users(self) -> np.ndarray:
        return _sums(self.amounts, None)

    @cached_property
    def least(self) -> np.ndarray:
        """The sum of each resource's negative amounts."""
        return _sums(self.amounts, np.minimum(self.amounts.data, 0))

    @cached_property
    def most(self) -> np.ndarray:
        """The sum of each resource's positive amounts."""
        return _sums(self.amounts, np.maximum(self.amounts.data, 0))

    @cached_property
    def binding(self) -> np.ndarray:
        """Which resources ask for more than that a cluster has some item that uses them."""
        lightest = np.full(len(self), np.inf)
        np.minimum.at(lightest, self.amounts.indices, self.amounts.data)
        any_item_will_do = (self.least == 0) & (self.low <= lightest).all(axis=0)
        any_item_will_do[: self.site_low.shape[1]] = False
        return ~any_item_will_do | (self.high < np.inf).any(axis=0)

    def column(self, resource: int) -> np.ndarray:
        """Each item's amount of one resource."""
        own = self.amounts.indices == resource
        return np.bincount(self.users[own], self.amounts.data[own], self.amounts.shape[0])

    def used(self, labels: np.ndarray, n_labels: int) -> np.ndarray:
        """Labels × resources: the sums over the items that have each label."""
        cells = labels[self.users] * len(self) + self.amounts.indices
        return np.bincount(cells, self.amounts.data, n_labels * len(self)).reshape(n_labels, len(self))

    def ranges_at(self, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`low` and `high` for clusters at these centres, whose sites may have bounds of their own."""
        if not (count := self.site_low.shape[1]):
            return self.low, self.high
        low, high, own = self.low.copy(), self.high.copy(), np.s_[: len(centers), :count]
        low[own] = np.maximum(low[own], self.site_low[centers])
        high[own] = np.minimum(high[own], self.site_high[centers])
        return low, high

    def multipliers(self, prices: np.ndarray) -> np.ndarray:
        """Prices of resources (clusters × resources) as multipliers of the rules (rules × clusters)."""
        paid = np.maximum(self.of_rules @ prices[: self.tightest.shape[1]].T, 0)
        return np.where(self.tightest, paid, 0.0)

    def prices(self, multipliers: np.ndarray) -> np.ndarray:
        """The reverse of `multipliers`. Rules and clusters that these do not reach get no price."""
        (n_rules, k), prices, inverse = multipliers.shape, np.zeros(self.low.shape), self.of_rules.copy()
        inverse.data = 1 / inverse.data
        prices[:k] = (inverse[:n_rules].T @ multipliers).T
        return prices


def _sums(amounts: sparse.csr_array, values: np.ndarray | None) -> np.ndarray:
    """For each resource, the sum of a value for each stored entry, or their number."""
    return np.bincount(amounts.indices, values, amounts.shape[1])


def _ranges(bounds: np.ndarray, resource: np.ndarray, sign: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From rules × places of upper bounds, to places × resources of the tightest low and high."""
    low, high = (np.full((bounds.shape[1], resource.max() + 1), side) for side in (-np.inf, np.inf))
    np.maximum.at(low.T, resource[sign < 0], -bounds[sign < 0])
    np.minimum.at(high.T, resource[sign > 0], bounds[sign > 0])
    return low, high


def _opposite_rows_joined(rules: Rules) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the rules that bound the same sum, from above or below, into resources.

    Rows are told apart by their products with two random vectors, which needs no dense copy of them.

    Returns:
        Each resource's first rule; each rule's resource; and for each rule 1 if it is an upper bound, or else -1.
    """
    terms = rules.terms.sorted_indices()
    leading = np.where(np.diff(terms.indptr) > 0, np.r_[terms.data, 0][terms.indptr[:-1]], rules.per_size)
    sign, probes = np.where(leading < 0, -1.0, 1.0), np.random.default_rng(0).random((terms.shape[1] + 1, 2))
    products = sign[:, None] * (terms @ probes[1:] + np.outer(rules.per_size, probes[0])) + 0.0
    keys = np.column_stack([products, rules.price, rules.breach])
    if (soft := rules.price < np.inf).any():
        # Two soft rules on the same side of one sum are both paid, so each needs a resource of its own.
        side = np.unique(np.column_stack([keys, sign]), axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(side, kind="stable")
        repeat = np.empty(len(side))
        repeat[order] = np.arange(len(side)) - np.searchsorted(side[order], side[order])
        keys = np.column_stack([keys, repeat * soft])
    _, first, resource = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first, resource.ravel(), sign
