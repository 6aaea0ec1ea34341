"""Exit codes other than 0. Those above 128 are the shell's for a signal."""

from enum import IntEnum


class Exit(IntEnum):
    VIOLATION = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    OUT_OF_TIME = 4
    FAULT = 70
    INTERRUPTED = 130
    PIPE_CLOSED = 141
    TERMINATED = 143
