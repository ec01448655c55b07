"""What training, converting and running all need: errors, files, data and progress."""

from wp_common.errors import WeightPoolError, WeightPoolWarning

__all__ = ["WeightPoolError", "WeightPoolWarning"]
