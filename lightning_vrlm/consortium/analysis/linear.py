"""A linear model's weights."""

import numpy as np
import torch
from torch import nn


def linear_layer(model: nn.Module) -> nn.Linear | None:
    """The model's layer, if the model is one linear layer with a bias and nothing else."""
    layers = [layer for layer in model.modules() if type(layer) not in (nn.Sequential, nn.Flatten)]
    return layers[0] if len(layers) == 1 and type(layers[0]) is nn.Linear and layers[0].bias is not None else None


def weights_of(layer: nn.Linear) -> np.ndarray:
    """The layer's weights in float64, with a row for each output and the bias last."""
    return torch.cat([layer.weight, layer.bias[:, None]], 1).detach().cpu().double().numpy()
