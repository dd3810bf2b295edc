"""Raises the limit of open files. Each connection takes one, and some systems start a process with 256."""

import resource
from contextlib import suppress

# Linux's default ceiling, and then that of macOS, which reports no hard limit but refuses more.
_WANTED_LIMITS = (2**20, 10_240)


def raise_open_files_limit() -> None:
    """Raise the soft limit as far as the hard limit allows, for this process and those that it starts."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in _WANTED_LIMITS:
        limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or soft >= limit:
            return
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
            return
