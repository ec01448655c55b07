"""How long a step waits for a board's flash.

For each core, the cost model has the bytes of code and of data that each event reads past caches
of one size. Those are scaled to the board's caches, and priced by its wait states.
"""

from wp_convert.targets.descriptions import Core, Flash

MEASURED = Flash(0, read_bytes=8, code_cache_bytes=1024, data_cache_bytes=256, line_bytes=32)
_THUMB1_RATE, _THUMB2_RATE = 1.4, 2.8  # bytes of code that the kernels run in a cycle
_JUMPED_SHARE = 0.25  # of the reads of code, which a prefetch cannot foresee
_LOAD_BYTES = 2


def code_waits(flash: Flash, core: Core, missed: float, cycles: float) -> float:
    """`missed` is the bytes that miss `MEASURED`, in a step of so many cycles."""
    rate = _THUMB2_RATE if core.timing and core.timing.is_pipelined else _THUMB1_RATE
    share = flash.code_cache_bytes / MEASURED.code_cache_bytes
    if share < 1:  # toward a miss for every instruction
        missed += (1 - share) * max(rate * cycles - missed, 0)
    else:
        missed /= share**2
    wait: float = flash.wait_states
    if flash.prefetches:
        in_line = max(1 + wait - flash.read_bytes / rate, 0)
        wait = _JUMPED_SHARE * wait + (1 - _JUMPED_SHARE) * in_line
    return wait * missed / flash.read_bytes


def data_waits(flash: Flash, missed: float, constants: int) -> float:
    """Likewise, for a step with so many bytes of weights."""
    cache = flash.code_cache_bytes if flash.is_cache_shared else flash.data_cache_bytes
    if cache > MEASURED.data_cache_bytes:  # constants that fit it are read only once
        evicted = min(max(2 * constants / cache - 1.5, 0), 1)
        missed = constants + evicted * max(missed - constants, 0)
    return flash.wait_states * missed / (flash.read_bytes if cache else _LOAD_BYTES)
