"""Facts about the published data sets: their names, classes, statistics and official files."""

from dataclasses import dataclass

from lightning_vrlm.experiments.datasets.raw import Statistics


@dataclass(frozen=True)
class Published:
    """One published data set.

    Attributes:
        aliases: The names of folders that may hold it, as `search.simplified` spells them.
        checksums: Maps each official file under `url` to its MD5.
        fingerprints: The CRC-32 of the arrays in those files, which identify them however they are compressed.
    """

    title: str
    aliases: tuple[str, ...]
    classes: tuple[str, ...]
    statistics: Statistics
    url: str
    checksums: dict[str, str]
    fingerprints: tuple[int, ...] = ()


CATALOG = {
    "mnist": Published(
        title="MNIST",
        aliases=("mnist", "mnistdata"),
        classes=tuple("0123456789"),
        statistics=Statistics((0.1307,), (0.3081,)),
        url="https://ossci-datasets.s3.amazonaws.com/mnist/",
        checksums={
            "train-images-idx3-ubyte.gz": "f68b3c2dcbeaaa9fbdd348bbdeb94873",
            "train-labels-idx1-ubyte.gz": "d53e105ee54ea40749a09fcbcd1e9432",
            "t10k-images-idx3-ubyte.gz": "9fb629c4189551a2d022fa330f9573f3",
            "t10k-labels-idx1-ubyte.gz": "ec29112dd5afa0611ce80d1b7f02629c",
        },
        fingerprints=(0xF3639B56, 0xBA07E8EF, 0xE4CA5F57, 0xEE8604D9),
    ),
    "fashion_mnist": Published(
        title="Fashion-MNIST",
        aliases=("fashionmnist", "fashion", "fmnist"),
        classes=(
            "T-shirt/top",
            "Trouser",
            "Pullover",
            "Dress",
            "Coat",
            "Sandal",
            "Shirt",
            "Sneaker",
            "Bag",
            "Ankle boot",
        ),
        statistics=Statistics((0.5,), (0.5,)),
        url="http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/",
        checksums={
            "train-images-idx3-ubyte.gz": "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
            "train-labels-idx1-ubyte.gz": "25c81989df183df01b3e8a0aad5dffbe",
            "t10k-images-idx3-ubyte.gz": "bef4ecab320f06d8554ea6380940ec79",
            "t10k-labels-idx1-ubyte.gz": "bb300cfdad3c16e7a12a480ee83cd310",
        },
        fingerprints=(0xAE65DCCD, 0x2ED6E46A, 0x12728439, 0x242BC73F),
    ),
    "cifar10": Published(
        title="CIFAR-10",
        aliases=(
            "cifar10",
            "cifar",
            "cifar10batchesbin",
            "cifar10batchespy",
            "cifar10binary",
            "cifar10python",
            "cifar10images",
            "cifar10jpeg",
        ),
        classes=("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck"),
        statistics=Statistics((0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010)),
        url="https://www.cs.toronto.edu/~kriz/",
        checksums={"cifar-10-binary.tar.gz": "c32a1d4ab5d03f1284b67883e8d87530"},
    ),
}
