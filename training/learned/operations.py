"""The networks' operations in PyTorch, in the forms that it runs fastest on a CPU."""

import torch
from torch import Tensor
from torch.nn import functional

from tiledmpg.method.steps.learned.network import Operations


def _convolved(values: Tensor, kernel: Tensor, stride: int, margin: int) -> Tensor:
    if len(kernel) == 1:
        return values @ kernel.flatten(0, -2)
    groups = values.shape[-1] // kernel.shape[-2]
    if groups > 1 and kernel.ndim == 5:
        planes, count = functional.pad(values, (0,) * 6 + (1, 1)), values.shape[1]
        parts = (
            _convolved(planes[:, z : z + count].flatten(0, 1), taps, stride, margin)
            for z, taps in enumerate(kernel)
        )
        return sum(parts).reshape(values.shape)
    convolve = functional.conv2d if kernel.ndim == 4 else functional.conv3d
    kernel = kernel.movedim((-1, -2), (0, 1))
    return convolve(values.movedim(-1, 1), kernel, None, stride, margin, 1, groups).movedim(1, -1)


def _spread(values: Tensor, kernel: Tensor) -> Tensor:
    """As a plain convolution, which gives all the pixels of a cell side by side."""
    axes, taps, (inputs, outputs) = kernel.ndim - 2, len(kernel) // 2, kernel.shape[-2:]
    cells, places = tuple(range(0, 2 * axes, 2)), tuple(range(1, 2 * axes, 2))
    kernel = kernel.reshape(*(taps, 2) * axes, inputs, outputs).flip(cells)
    kernel = kernel.permute(*cells, -2, *places, -1).flatten(axes + 1)
    made = _convolved(values, kernel, 1, taps - 1).unflatten(-1, (*[2] * axes, outputs))
    in_turn = (at for axis in range(1, axes + 1) for at in (axis, axes + axis))
    sides = (2 * side for side in made.shape[1 : 1 + axes])
    return made.permute(0, *in_turn, -1).reshape(len(made), *sides, outputs)


OPERATIONS = Operations(_convolved, _spread, torch.relu, torch.stack, torch.where, torch.from_numpy)
