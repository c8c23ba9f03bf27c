"""Refusing to compute in a forked child, where JAX would wait for ever on threads that were not copied."""

import os

_owner: int | None = None


def claim_jax() -> None:
    """Note that this process has started JAX, or raise if it was forked from one that had."""
    global _owner
    if _owner is None:
        _owner = os.getpid()
    elif _owner != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already used JAX, whose threads do not survive a "
            'fork. Start the workers with multiprocessing.get_context("spawn"), or solve all the scenarios '
            "in one call of jt.solve_batch."
        )
