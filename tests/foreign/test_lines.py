import numpy as np
import pytest

from nn2_kernels.lines import ridge_sigmas, steep_line_sums


@pytest.mark.parametrize("drift", [0, 9, 31])
def test_a_line_adds_up_at_its_own_start_and_drift(drift):
    image = np.zeros((1, 32, 70), np.float32)
    columns = 20 + np.rint(np.arange(32) * drift / 31).astype(int)
    for offset in (-1, 0, 1):
        image[0, np.arange(32), columns + offset] = 1
    sums = steep_line_sums(image)[0]
    assert sums[drift, 32 + 20] == 32
    assert sums.sum(axis=1).tolist() == [image.sum()] * 32


def test_a_ridge_has_its_height_over_its_error_and_none_beside_the_edge_of_the_data():
    weights = np.full((1, 60), 100, np.float32)
    sums = np.zeros_like(weights)
    sums[0, [5, 29, 30, 31]] = 100
    sigmas = ridge_sigmas(sums, weights, width=3, far=10, least_weight=45)[0]
    assert sigmas[30] == pytest.approx(1 / np.sqrt(1.5 / 300), rel=1e-5)
    assert sigmas[5] == 0 and not ridge_sigmas(weights.cumsum(axis=1) ** 2, weights, 7, 10, 45)[0, -10:].any()
