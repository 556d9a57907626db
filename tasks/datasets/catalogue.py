"""The catalogue of named data sets: their files, where those are published and how they are recognised."""

from dataclasses import dataclass

_LIBSVM_SITES = ("https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary",)
_MNIST_SITES = (
    "https://ossci-datasets.s3.amazonaws.com/mnist",
    "https://storage.googleapis.com/cvdf-datasets/mnist",
)


@dataclass(frozen=True)
class DataFile:
    """One file of a published data set."""

    name: str  # its path inside a data folder
    sha256: str | None = None
    rows: int | None = None  # if given, a file of the right shape is accepted too, as no checksum is published
    is_hashed_unpacked: bool = False  # whether `sha256` is of the decompressed content, as copies differ in compression
    name_at_site: str | None = None  # its name at the publisher's sites, if that is not `name`


@dataclass(frozen=True)
class Published:
    """A published data set."""

    title: str  # what reports call it
    sites: tuple[str, ...]  # the addresses of folders that have its files, in the order in which they are tried
    train: tuple[DataFile, ...]
    test: tuple[DataFile, ...]
    width: int = 0  # the number of features of LIBSVM data, and 0 for other formats
    archive: DataFile | None = None  # the tar file to download, if the files are not published one by one

    @property
    def is_libsvm(self) -> bool:
        return self.width > 0


def _fashion_file(name: str, sha256: str, rows: int | None = None) -> DataFile:
    """Return the catalogue entry for one file of Fashion-MNIST.

    The files are kept in a subfolder, because they have the same names as MNIST's.
    """
    return DataFile(f"fashion-mnist/{name}.gz", sha256, rows, is_hashed_unpacked=True, name_at_site=f"{name}.gz")


CATALOGUE = {
    "w8a": Published(
        "w8a",
        _LIBSVM_SITES,
        train=(DataFile("w8a", "6a9fa8fd5f524303240a5db07d4b3d4a51e8b7b4b20a914105d8e3e8c81640f2"),),
        test=(DataFile("w8a.t", "618929ecb01bebb841daec4cae4aa07b97832d29b08652452775598929547fde", rows=14_951),),
        width=300,
    ),
    "a9a": Published(
        "a9a",
        _LIBSVM_SITES,
        train=(DataFile("a9a", "f5d5ffd8d865ff41328e7ee043e4b020816914ff6843ff15b98905ddbedce906"),),
        test=(DataFile("a9a.t", "1f448a153f0320399a7e40836eb207655b0bde0f21fc941cc472193daa9f5de9"),),
        width=123,
    ),
    "rcv1": Published(
        "rcv1.binary",
        _LIBSVM_SITES,
        train=(DataFile("rcv1_train.binary.bz2", rows=20_242),),
        test=(DataFile("rcv1_test.binary.bz2", rows=677_399),),
        width=47_236,
    ),
    "mnist": Published(
        "MNIST",
        _MNIST_SITES,
        train=(
            DataFile(
                "train-images-idx3-ubyte.gz",
                "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609",
            ),
            DataFile(
                "train-labels-idx1-ubyte.gz",
                "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c",
            ),
        ),
        test=(
            DataFile(
                "t10k-images-idx3-ubyte.gz",
                "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
            ),
            DataFile(
                "t10k-labels-idx1-ubyte.gz",
                "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
            ),
        ),
    ),
    "fashion": Published(
        "Fashion-MNIST",
        ("https://github.com/zalandoresearch/fashion-mnist/raw/master/data/fashion",),
        train=(
            _fashion_file(
                "train-images-idx3-ubyte", "c59f468a2f672dc815687fe0f83887768d799fd8a3f3276145d20f83aa44d888", 60_000
            ),
            _fashion_file(
                "train-labels-idx1-ubyte", "bad3541b69d912435c50bb6ba87bec294ff4f6a2e1246121d8633921760443d9"
            ),
        ),
        test=(
            _fashion_file(
                "t10k-images-idx3-ubyte", "5b4141f0afbad91edebe8549f8fcffe087ea10ca49f1dbef5c9a5cd8815ce37b", 10_000
            ),
            _fashion_file("t10k-labels-idx1-ubyte", "0402a96d92fd2663957122ceb108a494c5af83dab82d92729df917d7dec38c34"),
        ),
    ),
    "shakespeare": Published(
        "tiny Shakespeare",
        ("https://raw.githubusercontent.com/karpathy/char-rnn/master/data/tinyshakespeare",),
        train=(
            DataFile(
                "tinyshakespeare.txt",
                "86c4e6aa9db7c042ec79f339dcb96d42b0075e16b8fc2e86bf0ca57e2dc565ed",
                name_at_site="input.txt",
            ),
        ),
        test=(),
    ),
    "cifar10": Published(
        "CIFAR-10",
        # The makers' own site is often very slow.
        (
            "https://storage.googleapis.com/mirror.tensorflow.org/www.cs.toronto.edu/~kriz",
            "https://www.cs.toronto.edu/~kriz",
        ),
        train=(
            DataFile(
                "cifar-10-batches-bin/data_batch_1.bin",
                "cee916563c9f80d84e3cc88e17fdc0941787f1244f00a67874d45b261883ada5",
            ),
            DataFile(
                "cifar-10-batches-bin/data_batch_2.bin",
                "a591ca11fa1708a91ee40f54b3da4784ccd871ecf2137de63f51ada8b3fa57ed",
            ),
            DataFile(
                "cifar-10-batches-bin/data_batch_3.bin",
                "bbe8596564c0f86427f876058170b84dac6670ddf06d79402899d93ceea26f67",
            ),
            DataFile(
                "cifar-10-batches-bin/data_batch_4.bin",
                "014e562d6e23c72197cc727519169a60359f5eccd8945ad5a09d710285ff4e48",
            ),
            DataFile(
                "cifar-10-batches-bin/data_batch_5.bin",
                "755304fc0b379caeae8c14f0dac912fbc7d6cd469eb67a1029a08a39453a9add",
            ),
        ),
        test=(
            DataFile(
                "cifar-10-batches-bin/test_batch.bin",
                "8e2eb146ae340b09e24670f29cabc6326dba54da8789dab6768acf480273f65b",
            ),
        ),
        archive=DataFile("cifar-10-binary.tar.gz", "c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd"),
    ),
}
