import math
from unittest.mock import patch

from pfleak import limits
from pfleak.studies.threshold import Threshold


def bounds_only(*arguments, **options):
    """`limits` without its search for the smallest leak, which takes nearly all of its time."""
    with patch.object(Threshold, "smallest_detected", return_value=math.inf):
        return limits(*arguments, **options)
