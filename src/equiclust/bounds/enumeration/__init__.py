"""The paper's lists of centres, and trying every set of k from them."""
