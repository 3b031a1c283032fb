"""Image data sets that are decoded once, kept in memory as bytes, and augmented a batch at a time."""

from dataclasses import dataclass
from pathlib import Path

import datasets
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


class Images(torch.utils.data.Dataset):
    """A sample is just its index. `BatchBuilder` gathers the pixels of a whole batch at once."""

    def __init__(self, start: int, stop: int) -> None:
        self.indices = range(start, stop)

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> int:
        return self.indices[index]

    def __getitems__(self, indices: list[int]) -> list[int]:
        return [self.indices.start + index for index in indices]


@dataclass
class BatchBuilder:
    """The collator. It augments the training images, which come first, and never the test images."""

    pixels: Tensor  # uint8, (images, height, width, channels)
    labels: Tensor
    training_images: int
    mean: Tensor
    std: Tensor
    augment: bool

    def __call__(self, indices: list[int]) -> dict[str, Tensor]:
        rows = torch.from_numpy(np.asarray(indices))
        pixels = self.pixels.index_select(0, rows)
        if self.augment and indices[0] < self.training_images:
            pixels = crop_and_flip(pixels)
        pixels = pixels.float().mul_(1 / (255 * self.std))
        if self.mean.any():
            pixels.sub_(self.mean / self.std)
        # Channels stay last in memory, the layout in which convolutions and pooling are fastest.
        return {"pixel_values": pixels.permute(0, 3, 1, 2), "labels": self.labels[rows]}


def crop_and_flip(pixels: Tensor, padding: int = 4) -> Tensor:
    """Each image gets its own random crop of its zero-padded self, and is mirrored half of the time."""
    count, height, width, _ = pixels.shape
    padded = F.pad(pixels, (0, 0, padding, padding, padding, padding))
    top, left = torch.randint(2 * padding + 1, (2, count, 1))
    rows, columns = top + torch.arange(height), left + torch.arange(width)
    columns = torch.where(torch.rand(count, 1) < 0.5, columns, columns.flip(1))
    return padded[torch.arange(count)[:, None, None], rows[:, :, None], columns[:, None, :]]


@dataclass
class ImageData:
    train: Images
    test: Images
    collator: BatchBuilder
    image_shape: tuple[int, int, int]
    classes: int


def load_images(
    name: str, mean: list[float], std: list[float], augment: bool, max_eval_samples: int | None
) -> ImageData:
    """`name` is a data set on the Hub, a local folder of data files, or a folder of images sorted by class."""
    splits = _load_splits(name)
    test = splits["test" if "test" in splits else "validation"]
    if max_eval_samples is not None:
        test = test.shuffle(seed=0).select(range(min(max_eval_samples, len(test))))
    both = datasets.concatenate_datasets([splits["train"], test])
    pixels, labels = _decode(both, name)
    train = len(splits["train"])
    collator = BatchBuilder(pixels, labels, train, torch.tensor(mean), torch.tensor(std), augment)
    _, height, width, channels = pixels.shape
    if {len(mean), len(std)} - {1, channels}:
        raise SystemExit(f"`image_mean` and `image_std` need 1 or {channels} values for the images in {name!r}.")
    return ImageData(
        Images(0, train), Images(train, len(both)), collator, (channels, height, width), int(labels.max()) + 1
    )


def _load_splits(name: str) -> datasets.DatasetDict:
    try:
        splits = datasets.load_dataset(name)
    except Exception as error:  # each way of being offline raises another kind
        problem = (
            "holds no data that `datasets` can read"
            if Path(name).exists()
            else "is no folder, and the Hub did not give it"
        )
        raise SystemExit(
            f"The data set {name!r} {problem} ({type(error).__name__}). Without a network, pass --dataset_name a local "
            "folder with train and test splits, as Parquet files or as images sorted by class."
        ) from None
    if "train" not in splits:
        raise SystemExit(f"The data set {name!r} has no train split, only {', '.join(splits)}.")
    if "test" not in splits and "validation" not in splits:
        return splits["train"].train_test_split(0.1, seed=0)
    return splits


def _decode(dataset: datasets.Dataset, name: str) -> tuple[Tensor, Tensor]:
    image = next((key for key, feature in dataset.features.items() if isinstance(feature, datasets.Image)), None)
    label = next((key for key in ("label", "labels", "fine_label") if key in dataset.features), None)
    if image is None or label is None:
        raise SystemExit(f"The data set {name!r} needs an image and a `label` column, but has {dataset.column_names}.")
    first = dataset[0][image]
    mode = "L" if first.mode == "L" else "RGB"

    def to_bytes(images: list) -> dict[str, list[bytes]]:
        return {"bytes": [picture.convert(mode).resize(first.size).tobytes() for picture in images]}

    # `datasets` caches the result, so later runs skip the decoding too.
    decoded = dataset.map(to_bytes, input_columns=image, remove_columns=[image], batched=True, desc="Decoding images")
    columns = decoded.with_format("arrow")[:]
    pixels = torch.frombuffer(bytearray().join(columns["bytes"].to_pylist()), dtype=torch.uint8)
    return pixels.view(len(dataset), first.height, first.width, -1), torch.tensor(columns[label].to_pylist())
