"""Random streams, addressed by position so that no result depends on the order of work."""

import numpy as np

Seed = tuple[int, ...]


def generator(seed: Seed, *position: int) -> np.random.Generator:
    """The stream at `position` under `seed`, which is the user's seed and a path below it."""
    sequence = np.random.SeedSequence(seed[0], spawn_key=(*seed[1:], *position))
    return np.random.Generator(np.random.SFC64(sequence))


def root_seed(seed: int | np.random.Generator | None) -> int:
    """A user's seed as one whole number that can be saved; a fresh one for None."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a whole number of at least 0 or a Generator, not {seed!r}")
    return int(seed)
