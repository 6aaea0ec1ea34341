"""Integer programs in HiGHS, and the rechecks of what it reports."""
