import numpy as np
import pytest
import torch
from PIL import Image

from lightning_vrlm.experiments.datasets import DataError, decoding, load

from .files import assert_holds, write_image


def write_classes(root, names=("cat", "dog"), count=5):
    for label, name in enumerate(names):
        for index in range(count):
            write_image(root / name / f"{index}.png", 50 * label + index)


def test_an_untidy_folder(tmp_path):
    root = tmp_path / "pets"
    write_image(root / "Train/Cat/a.PNG", 10)
    write_image(root / "Train/Cat/more/b.bmp", (20, 30, 40), "RGB")
    write_image(root / "Train/bird/c.png", (0, 0, 0, 0), "RGBA")
    write_image(root / "Train/bird/d.png", 100 * 257, "I;16")
    write_image(root / "TEST/cat/e.gif", (1, 2, 3), "P")
    write_image(root / "Train/.ipynb_checkpoints/f.png", 0)
    write_image(root / "Train/cover.png", 0)
    for stray in ("Train/Cat/._a.PNG", "Train/Cat/Thumbs.db", "Train/notes/read.txt", "README.md"):
        (root / stray).parent.mkdir(exist_ok=True)
        (root / stray).write_text("not an image")

    def flat(*colours):
        return np.array(colours, dtype=np.uint8).repeat(16).reshape(-1, 3, 4, 4)

    train = flat((10, 10, 10), (20, 30, 40), (255, 255, 255), (100, 100, 100))
    statistics = (train / 255).mean((0, 2, 3)), (train / 255).std((0, 2, 3))
    for place in (root, tmp_path):
        splits = load("image_folder", place)
        assert splits.classes == ["bird", "Cat"]
        assert_holds(splits, ((train, [1, 1, 0, 0]), (flat((1, 2, 3)), [1])), *statistics)
        assert "lossy" not in splits.source


def test_flat_folders_are_split_by_class_and_shuffled(tmp_path):
    write_classes(tmp_path, ("2", "10", "train"), count=40)
    write_classes(tmp_path, ("unusual",), count=2)
    splits = load("image_folder", tmp_path, val_size=20)
    assert splits.classes == ["2", "10", "train", "unusual"]
    assert splits.train[0][0].shape == (1, 4, 4)
    assert sorted(splits.test.tensors[1].bincount().tolist()) == [1, 7, 8, 8]
    assert splits.train.tensors[1].bincount()[3] == 1
    for dataset in (splits.train, splits.val, splits.test):
        assert all(len(batch.unique()) > 1 for batch in dataset.tensors[1].chunk(3))


def test_a_validation_folder_stands_in_for_an_unlabelled_test_folder(tmp_path):
    write_classes(tmp_path / "train")
    write_image(tmp_path / "test/0.png", 0)
    assert "held out" in load("image_folder", tmp_path).source
    write_classes(tmp_path / "val", count=3)
    splits = load("image_folder", tmp_path)
    assert (len(splits.train), len(splits.test)) == (10, 6)
    assert "val/ as the test set" in splits.source


def test_mixed_sizes_need_an_image_size(tmp_path):
    write_classes(tmp_path)
    write_image(tmp_path / "dog/wide.JPG", 0, size=(90, 60))
    with pytest.raises(DataError, match=r"wide\.JPG is 90x60.*data\.image_size"):
        load("image_folder", tmp_path)
    for size, shape in ((8, (1, 8, 8)), ((2, 6), (1, 2, 6))):
        assert load("image_folder", tmp_path, image_size=size).train[0][0].shape == shape


def test_photographs_are_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # The camera was on its side: turn clockwise.
    Image.fromarray(np.array([[1, 2, 3], [4, 5, 6]], dtype=np.uint8)).save(tmp_path / "a.png", exif=exif)
    assert decoding.decode([str(tmp_path / "a.png")], None).tolist() == [[[[4, 1], [5, 2], [6, 3]]]]


def test_images_too_large_for_memory_are_refused_at_once(tmp_path):
    write_image(tmp_path / "a.png", 0, size=(2000, 2000))
    with pytest.raises(DataError, match=r"smaller data\.image_size"):
        decoding.decode([str(tmp_path / "a.png")] * 10**6, None)


def test_faults_are_named(tmp_path):
    def refuses(root, message):
        with pytest.raises(DataError, match=message):
            load("image_folder", root)

    refuses(tmp_path / "absent", "absent does not exist")
    write_classes(tmp_path / "train", ["cat"])
    refuses(tmp_path / "train", "at least two classes")
    write_classes(tmp_path / "test")
    refuses(tmp_path, "train needs images of at least two classes")
    write_classes(tmp_path / "train", ["cow"])
    refuses(tmp_path, "no images in .*train: dog")
    cut = tmp_path / "train/cow/3.png"
    cut.write_bytes(cut.read_bytes()[:45])
    refuses(tmp_path / "train", r"3\.png cannot be read")
    refuses(cut, "is a file")


@pytest.fixture
def decodes(monkeypatch):
    calls, decode = [], decoding.decode
    monkeypatch.setattr(decoding, "decode", lambda *arguments: calls.append(1) or decode(*arguments))
    return calls


def test_images_are_decoded_again_only_after_a_change(tmp_path, cache_folder, decodes):
    write_classes(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    first, second = load("image_folder", tmp_path), load("image_folder", tmp_path)
    torch.testing.assert_close(first.train.tensors, second.train.tensors, rtol=0, atol=0)
    assert len(decodes) == 1
    assert sorted(tmp_path.rglob("*")) == before

    write_image(tmp_path / "cat/0.png", (1, 2, 3), "RGB")
    assert load("image_folder", tmp_path).train[0][0].shape == (3, 4, 4)
    assert len(list((cache_folder / "decoded").iterdir())) == 1


@pytest.mark.parametrize(
    "damage", [lambda content: content[:200], lambda content: content[:300] + b"?" + content[301:]]
)
def test_a_damaged_cache_is_rebuilt(tmp_path, cache_folder, decodes, damage):
    write_classes(tmp_path)
    first = load("image_folder", tmp_path)
    (entry,) = (cache_folder / "decoded").iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        torch.testing.assert_close(load("image_folder", tmp_path).train.tensors, first.train.tensors)
    assert len(decodes) == 2


def test_an_unusable_cache_folder_is_no_obstacle(tmp_path, cache_folder):
    cache_folder.write_text("a file, where a folder should be")
    write_classes(tmp_path)
    assert len(load("image_folder", tmp_path).train) == 8


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("train", "test"), [("training_set", "test_set"), ("seg_train", "Val2017"), ("TrainData", "testing")]
)
def test_splits_are_known_by_their_usual_names_and_litter_is_ignored(tmp_path, train, test):
    write_classes(tmp_path / train, ("caf\u00e9", "dog"))
    write_classes(tmp_path / test, ("cafe\u0301", "dog"), count=2)
    write_image(tmp_path / train / "dog/@eaDir/0.png/SYNOPHOTO_THUMB_S.png", 0)
    splits = load("image_folder", tmp_path)
    assert splits.classes == ["caf\u00e9", "dog"] and (len(splits.train), len(splits.test)) == (10, 4)


def test_what_is_left_out_or_doubtful_is_said(tmp_path, recwarn):
    for site in ("north", "south"):
        write_classes(tmp_path / "sites" / site)
    with pytest.raises(DataError, match=r"same subfolders, \['cat', 'dog'\].*move them into .*train"):
        load("image_folder", tmp_path / "sites")
    (tmp_path / "outer").mkdir()
    (tmp_path / "sites").rename(tmp_path / "outer/train")
    assert load("image_folder", tmp_path / "outer").classes == ["north", "south"]
    write_classes(tmp_path / "pets")
    (tmp_path / "pets/bird").mkdir()
    (tmp_path / "pets/bird/1.HEIC").write_text("")
    load("image_folder", tmp_path / "pets")
    files, folders = (str(warning.message) for warning in recwarn if warning.category is UserWarning)
    assert "1 .HEIC in 'bird'" in files and "['bird']" in folders
