"""The engine for any torch module, and SVRG as a torch optimizer."""

from tasks.recipes import require_torch

require_torch()
