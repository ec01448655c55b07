"""The lowering of each op, by family. Importing a family puts its ops in LOWERINGS."""

from wp_convert.lower.ops import (
    arithmetic,
    filters,
    moves,
    recurrent,
    reducing,
    streaming,
    transformers,
)

__all__ = ["arithmetic", "filters", "moves", "recurrent", "reducing", "streaming", "transformers"]
