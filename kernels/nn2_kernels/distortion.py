"""A frame's distortion at many points, without a table of its monomials."""

import numpy as np

from nn2_kernels.jit import kernel, read_only


def distortion_at(
    xy: np.ndarray, shape: tuple[int, int], coefficients: np.ndarray, order: int, reach: float
) -> np.ndarray:
    """(..., 2): a polynomial of pixel positions (..., 2), in coordinates u, v that run from −1 to 1 over the frame.

    The ``coefficients``, (term, 2), are those of u², uv, v², u³, ... Beyond ``reach``, u and v are held constant.
    """
    points = read_only(xy, float).reshape(-1, 2)
    shifts = np.empty(points.shape)
    _distortion_at(points, shape[1], shape[0], read_only(coefficients, float), order, reach, shifts)
    return shifts.reshape(np.shape(xy))


@kernel
def _distortion_at(
    points: np.ndarray, width: int, height: int, coefficients: np.ndarray, order: int, reach: float, shifts: np.ndarray
) -> None:
    for n in range(len(points)):
        u = min(max((2 * points[n, 0] + 1) / width - 1, -reach), reach)
        v = min(max((2 * points[n, 1] + 1) / height - 1, -reach), reach)
        total_x, total_y, term = 0.0, 0.0, 0
        for degree in range(2, order + 1):
            along_x, along_y, power_of_v = 0.0, 0.0, 1.0
            for _ in range(degree + 1):  # Horner's rule in u
                along_x = along_x * u + coefficients[term, 0] * power_of_v
                along_y = along_y * u + coefficients[term, 1] * power_of_v
                power_of_v *= v
                term += 1
            total_x, total_y = total_x + along_x, total_y + along_y
        shifts[n, 0], shifts[n, 1] = total_x, total_y
