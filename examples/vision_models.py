"""The four models of the AdAdaGrad paper."""

from functools import partial
from itertools import pairwise

import torch.nn.functional as F
from torch import Tensor, nn

MODELS = ("logistic_regression", "mnist_cnn", "cifar_cnn", "resnet18")


class ImageClassifier(nn.Module):
    """Gives a network the interface that the Trainer expects."""

    main_input_name = "pixel_values"

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, pixel_values: Tensor, labels: Tensor | None = None) -> dict[str, Tensor]:
        logits = self.network(pixel_values)
        return {"logits": logits} if labels is None else {"loss": F.cross_entropy(logits, labels), "logits": logits}


def build_model(name: str, image_shape: tuple[int, ...], classes: int, resnet_width: int = 64) -> ImageClassifier:
    channels, height, width = image_shape
    if name == "logistic_regression":
        network = nn.Sequential(nn.Flatten(), nn.Linear(channels * height * width, classes))
    elif name == "mnist_cnn":
        head = nn.Linear(32 * (height // 4) * (width // 4), classes)
        network = nn.Sequential(*_convolutions([channels, 16, 32], kernel=5), nn.Flatten(), head)
    elif name == "cifar_cnn":
        head = [nn.Linear(64 * (height // 8) * (width // 8), 500), nn.ReLU(), nn.Linear(500, classes)]
        network = nn.Sequential(*_convolutions([channels, 16, 32, 64], kernel=3), nn.Flatten(), *head)
    elif name == "resnet18":
        network = _resnet18(channels, classes, resnet_width)
    else:
        raise ValueError(f"`model_name` is {name!r}. Use one of {', '.join(MODELS)}.")
    return ImageClassifier(network)


def _convolutions(channels: list[int], kernel: int) -> list[nn.Module]:
    layers: list[nn.Module] = []
    for before, after in pairwise(channels):
        # Pooling first gives the same values as ReLU first, on a quarter of the pixels.
        layers += [nn.Conv2d(before, after, kernel, padding=kernel // 2), nn.MaxPool2d(2), nn.ReLU()]
    return layers


def _resnet18(channels: int, classes: int, width: int) -> nn.Module:
    """For 32×32 images: a 3×3 stem with no stride and no pooling, and BatchNorm without running statistics."""
    import timm

    norm = partial(nn.BatchNorm2d, track_running_stats=False)
    widths = tuple(width * factor for factor in (1, 2, 4, 8))
    network = timm.create_model("resnet18", num_classes=classes, norm_layer=norm, channels=widths, zero_init_last=False)
    network.conv1 = nn.Conv2d(channels, width, 3, padding=1, bias=False)
    network.bn1 = norm(width)
    network.maxpool = nn.Identity()
    network.layer1[0].conv1 = nn.Conv2d(width, width, 3, padding=1, bias=False)
    network.layer1[0].downsample = None
    # As in the authors' code, the stem starts as any nn.Conv2d does, and the other convolutions as torchvision's do.
    nn.init.kaiming_normal_(network.layer1[0].conv1.weight, mode="fan_out", nonlinearity="relu")
    if width < 16:
        # On a CPU, a strided 1×1 convolution of fewer channels-last channels than a vector register holds can crash or
        # give a wrong gradient: https://github.com/uxlfoundation/oneDNN/issues/6035
        network.register_forward_pre_hook(lambda _, args: args[0].contiguous())
    return network
