"""Checks that every loss gets without being listed: its value, slope, smoothness and torch form agree."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tasks.losses import LOSSES
from tests.support import oracle

MARGINS = np.linspace(-6, 6, 12_001)


@pytest.mark.parametrize("smoothing", [0.3, 1.0])
@pytest.mark.parametrize("name", [name for name, loss in LOSSES.items() if loss.targets != "classes"])
def test_value_slope_and_smoothness_agree_with_autograd_and_the_oracle(name, smoothing):
    loss, t = LOSSES[name], torch.tensor(MARGINS, requires_grad=True)
    in_torch = loss.in_torch(t, smoothing)
    in_torch.sum().backward()
    value, slope = loss.value(MARGINS, smoothing), loss.slope(MARGINS, smoothing)
    assert_allclose(value, oracle.phi(MARGINS, name, smoothing), atol=1e-14)
    assert_allclose(value, in_torch.detach(), atol=1e-14)
    assert_allclose(slope, t.grad, atol=1e-14)
    curvature = np.diff(slope) / np.diff(MARGINS)
    assert np.abs(curvature).max() == pytest.approx(loss.smoothness(smoothing), rel=1e-5)
    assert (curvature > -1e-9).all() == loss.is_convex
