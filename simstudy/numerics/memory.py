"""Keep the memory of one tile's arrays for the next."""

import numpy as np

# Just under the 32 MiB up to which glibc adapts.
_LARGE_BLOCK = 31 * 2**20


def keep_freed_memory() -> None:
    """Stop the allocator from handing each tile's temporary arrays back to the system.

    Faulting those pages in again can cost as much as the arithmetic on them. Once a large block
    has been freed, glibc keeps up to twice its size for reuse. The block is never touched, so this
    takes microseconds, and does no harm with other allocators.
    """
    np.empty(_LARGE_BLOCK, dtype=np.uint8)
