"""The recipes' networks. Each maps inputs of `shape`, for images (channels, height, width), to one logit per class."""

import math
from collections.abc import Sequence

from torch import Tensor, nn


class _ChannelsLast(nn.Sequential):
    """Runs its layers in the channels-last memory layout, in which convolutions are quickest.

    Only the input is converted, since each convolution hands its layout on to the next.
    """

    def forward(self, images: Tensor) -> Tensor:
        return super().forward(images.movedim(1, -1).contiguous().movedim(-1, 1))


def mlp(shape: Sequence[int], classes: int, hidden: int = 200) -> nn.Sequential:
    """One hidden tanh layer: on MNIST, the paper's 784-200-10 network."""
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), hidden), nn.Tanh(), nn.Linear(hidden, classes))


def small_cnn(shape: Sequence[int], classes: int, width: int = 24) -> nn.Sequential:
    """Three strided convolutions of `width`, 2 `width` and 2 `width` channels and a linear layer, sized for a CPU.

    GroupNorm treats each sample alone, so mini-batch gradients stay unbiased on any partition.
    """

    def block(inputs: int, outputs: int) -> list[nn.Module]:
        convolution = nn.Conv2d(inputs, outputs, 3, stride=2, padding=1, bias=False)
        return [convolution, nn.GroupNorm(math.gcd(outputs, 4), outputs), nn.ReLU()]

    channels, *sides = shape
    grid = [math.ceil(side / 8) for side in sides]
    # Pooling large images down to 4x4 keeps the last layer's size, and so the stable step size, as on CIFAR-10.
    rows, columns = (min(side, 4) for side in grid)
    pool = [nn.AdaptiveAvgPool2d((rows, columns))] if max(grid) > 4 else []
    return nn.Sequential(
        *block(channels, width),
        *block(width, 2 * width),
        *block(2 * width, 2 * width),
        *pool,
        nn.Flatten(),
        nn.Linear(2 * width * rows * columns, classes),
    )


def all_cnn(shape: Sequence[int], classes: int) -> nn.Sequential:
    """The All-CNN of the paper's CIFAR-10 experiments, sized for GPUs.

    Its BatchNorm keeps no running statistics, so it needs batches of mixed classes in evaluation too.
    """

    def block(inputs: int, outputs: int, kernel: int, padding: int = 0) -> list[nn.Module]:
        convolution = nn.Conv2d(inputs, outputs, kernel, padding=padding)
        return [convolution, nn.GELU(), nn.BatchNorm2d(outputs, track_running_stats=False)]

    channels, height, width = shape
    if min(height, width) < 11:
        raise ValueError(
            f"all_cnn needs images of at least 11x11, not {width}x{height}. Use small_cnn, or set data.image_size."
        )
    return _ChannelsLast(
        *block(channels, 96, 3, padding=2),
        *block(96, 96, 3, padding=2),
        nn.MaxPool2d(3, stride=2),
        *block(96, 192, 3, padding=1),
        *block(192, 192, 3, padding=1),
        nn.MaxPool2d(3, stride=2),
        *block(192, 192, 3),
        *block(192, 192, 1),
        *block(192, classes, 1),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
    )


def linear(shape: Sequence[int], classes: int) -> nn.Sequential:
    """Logistic regression, or with one output, linear regression."""
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), classes))
