"""LP, MPS and QPS files, through HiGHS's reader and writer. Importing this registers how a model is written.

Start at `reading` or `writing`.
"""

from . import writing

__all__ = ["writing"]
