import shutil

import datasets
import numpy as np
import pytest
from hsivi_diffusers.data.images import load_images
from PIL import Image

from hsivi_diffusers import HSIVIError


@pytest.fixture
def folder(tmp_path):
    images = {
        "a/gray.png": Image.new("L", (5, 9), 100),
        "a/deep/photo.JPG": Image.new("RGB", (30, 20), (100, 100, 100)),
        "b/clear é.png": Image.new("RGBA", (8, 8), (0, 0, 0, 155)),
        "b/palette.gif": Image.new("L", (8, 8), 100).convert("P"),
        "b/sixteen.png": Image.fromarray(np.full((8, 8), 100 * 257, np.uint16)),
    }
    for name, image in images.items():
        (tmp_path / "my images" / name).parent.mkdir(parents=True, exist_ok=True)
        image.save(tmp_path / "my images" / name)
    for stray in ("notes.txt", "a/._gray.png", "b/Thumbs.db", "metadata.csv"):
        (tmp_path / "my images" / stray).write_text("not an image")
    return tmp_path / "my images"


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
def test_folders_and_zips_as_people_have_them(folder, zipped, channels):
    source = shutil.make_archive(folder, "zip", folder) if zipped else folder
    (batch,) = load_images(source).batches((channels, 4, 6), 8, 5)
    assert batch.shape == (5, channels, 4, 6) and (batch == 100).all()
    assert len(load_images(source, split="b")) == 3


def test_an_unreadable_image_is_named(folder):
    before = load_images(folder).fingerprint
    (folder / "a" / "gray.png").write_bytes((folder / "a" / "gray.png").read_bytes()[:45])
    assert load_images(folder).fingerprint != before
    with pytest.raises(HSIVIError, match=r"gray\.png"):
        list(load_images(folder).batches((1, 4, 4), 8, 5))


@pytest.mark.parametrize("form", ["save_to_disk", "splits", "parquet file", "parquet folder"])
def test_a_table_on_disk_is_read(form, tmp_path):
    rows, source = datasets.Dataset.from_dict({"img": [Image.new("L", (2, 2), 7)] * 3}), tmp_path / "data"
    if "parquet" in form:
        rows.to_parquet(source / "train.parquet")
    else:
        (datasets.DatasetDict(train=rows) if form == "splits" else rows).save_to_disk(source)
    data = load_images(source / "train.parquet" if form == "parquet file" else source)
    assert (len(data), data.tensor(2, (1, 1, 1)).item(), data.on_hub) == (3, 7, False)


def test_a_float_tiff_keeps_its_brightness_or_is_named(tmp_path):
    for name, value in {"a": 0.4, "b": -3.0}.items():
        Image.fromarray(np.full((2, 2), value, np.float32)).save(tmp_path / f"{name}.tif")
    assert load_images(tmp_path).tensor(0, (1, 1, 1)).item() == 102
    with pytest.raises(HSIVIError, match=r"b\.tif.*Scale them"):
        load_images(tmp_path).tensor(1, (1, 1, 1))


def test_a_hub_data_set_is_read_whatever_its_columns_are_called(monkeypatch):
    features = datasets.Features({"img": datasets.Image(), "kind": datasets.ClassLabel(names=["x", "y"])})
    rows = datasets.Dataset.from_dict({"img": [Image.new("L", (2, 2), 7)], "kind": [1]}, features)
    monkeypatch.setattr(datasets, "load_dataset", lambda name: {"test": rows})
    data = load_images("org/data")
    assert (data.split, data.rows[0]["label"], data.tensor(0, (1, 1, 1)).item()) == ("test", 1, 7)
    with pytest.raises(HSIVIError, match="Did you mean test"):
        load_images("org/data", "tests")
