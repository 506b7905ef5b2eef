"""What the fork server imports once, so that no local process spends seconds on it."""

import gc

import networkx  # noqa: F401  # export imports these on first use
import sympy.tensor.tensor  # noqa: F401
import torch._dynamo  # optimizers do
import torch.export._trace  # noqa: F401

import hetpipe.launch.local.child  # noqa: F401

gc.freeze()  # collections in the forks then neither walk these modules nor copy their pages
