"""The hook of `hook.py` on two meshes. One of 10 elements shows the shape of the margins, and the
one of 480 elements is run only to correct that and to check the answer.

Needs scikit-fem (`pip install scikit-fem`).
"""

from functools import partial

from hook import inputs, margins

import torchrel as tr

# The cost is that of one coarse run in runs of the fine mesh, here by the ratio of the elements.
coarse = tr.Coarse(partial(margins, elements=(5, 2)), cost=0.02)

if __name__ == "__main__":
    result = tr.analyze(margins, inputs, system="series", coarse=coarse, seed=0)
    print(result)
