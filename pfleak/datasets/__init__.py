"""Simulated examples: the published rigs as presets, and random lines.

>>> record = lab.simulate(seed=1, position=460, share=0.05)
>>> len(record), record.leaks[0].position, record.pipeline.length
(200, 460.0, 742.0)
"""

from pfleak.datasets.presets import RIGS, fibre, field, lab, reflection, trunk
from pfleak.datasets.random_lines import random_line

__all__ = ["RIGS", "fibre", "field", "lab", "random_line", "reflection", "trunk"]
