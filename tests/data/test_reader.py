"""Data as people have them."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import datasets
import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler
from PIL import Image
from safetensors.torch import save_file

from hsivi_diffusers import HSIVIError, HSIVIPipeline
from hsivi_diffusers.data.reader import open_rows
from hsivi_diffusers.data.rows import Choice, Fitted
from hsivi_diffusers.scheduling_hsivi import Preparation
from tests.models import tiny_unet


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("datasets.config.USE_PARQUET_EXPORT", False)  # It is on another host than the stand-in Hub.


def gray(level):
    return Image.new("L", (4, 4), level)


def write(files, root="data"):
    """Each file is text, bytes, an image, or the level of a gray one."""
    for name, content in files.items():
        (path := Path(root, name)).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str | bytes):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            (gray(content) if isinstance(content, int) else content).save(path)
    return root


def pixels(rows, shape=(1, 4, 4), **options):
    return (255 * Fitted(rows, shape, "--dataset", **options).read(range(len(rows)))).round()


def levels(rows, **options):
    return pixels(rows, **options).mean((1, 2, 3)).tolist()


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
def test_every_mode_of_image_is_read_and_stray_files_are_not(zipped, channels):
    images = {
        "a/gray.png": Image.new("L", (5, 9), 100),
        "a/deep/photo.JPG": Image.new("RGB", (30, 20), (100, 100, 100)),
        "b/clear é.png": Image.new("RGBA", (8, 8), (0, 0, 0, 155)),
        "b/palette.gif": Image.new("L", (8, 8), 100).convert("P"),
        "b/sixteen.png": Image.fromarray(np.full((8, 8), 100 * 257, np.uint16)),
        "b/float.tif": Image.fromarray(np.full((8, 8), 100 * 257, np.float32)),
    }
    source = write(images | dict.fromkeys(["notes.txt", "a/._gray.png", "b/Thumbs.db", "metadata.csv"], "no image"))
    source = shutil.make_archive(source, "zip", source) if zipped else source
    read = pixels(open_rows(source), (channels, 4, 6))
    assert read.shape == (6, channels, 4, 6) and (read == 100).all()
    assert len(open_rows(source, Choice(split="b"))) == 4


@pytest.mark.parametrize(
    ("files", "read", "labels", "words"),
    [
        ({"train/1.png": 10, "test/1.png": 20}, [10], None, "without test (see --split)"),
        ({"x/Train/a/1.png": 10, "x/Train/b/1.png": 20, "x/val/a/1.png": 30}, [10, 20], ["a", "b"], "without val"),
        ({"car/1.png": 10, "train/1.png": 20}, [10, 20], ["car", "train"], "under car/, train/"),
        ({"a_train/1.png": 10, "b_train/1.png": 20, "c/1.png": 30}, [10, 20, 30], ["a_train", "b_train", "c"], "under"),
        ({"blood_test/1.png": 10, "toy_train/1.png": 20}, [10, 20], ["blood_test", "toy_train"], "under"),
        ({"train/car/1.png": 10, "train/train/1.png": 20, "test/train/1.png": 30}, [10, 20], ["car", "train"], "test"),
        (
            {"car/train/1.png": 10, "train/train/1.png": 20, "train/test/1.png": 30, "car/test/1.png": 40},
            [10, 20],
            ["car", "train"],
            "test",
        ),
        ({"seg_train/1.png": 10, "seg_test/1.png": 20, "seg_pred/1.png": 30}, [10], None, "without seg_test"),
        ({"images/1.png": 10, "masks/1.png": 255}, [10], None, "not masks"),
        ({"1.png": 10, "1_mask.png": 255}, [10], None, "not mask"),
        ({"masks/1.png": 10, "hats/2.png": 20}, [20, 10], ["hats", "masks"], "under hats/, masks/"),
        ({"cat/images/1.png": 10, "dog/images/1.png": 20}, [10, 20], ["cat", "dog"], "under cat/images/"),
    ],
)
def test_splits_masks_and_classes_are_told_apart_in_words(files, read, labels, words):
    rows = open_rows(write(files))
    assert (levels(rows), rows.labels) == (read, labels) and words in str(Fitted(rows, (1, 4, 4), "--dataset"))


@pytest.mark.parametrize(
    "text",
    [
        "file_name,label\na.png,café\nb é.png,3\n".encode(),
        "File Name;Label;\r\nb é.png;3,0;\r\nA.PNG;café;\r\n;;\r\n".encode(),
        'sep=,\r\n"label","file_name"\r\n"café",".\\a.png"\r\n3.0,b é.png'.encode("utf-8-sig"),
        "filename\tclass\r\na.png\t café \r\nb é.png\t3\r\n".encode(),
    ],
)
def test_labels_in_metadata_as_a_spreadsheet_saves_it(text):
    assert open_rows(write({"a.png": 10, "b é.png": 20, "metadata.csv": text})).labels == ["café", "3"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_metadata_in_another_encoding_is_refused_with_the_remedy(encoding):
    with pytest.raises(HSIVIError, match=r"metadata\.csv\. Save it as UTF-8"):
        open_rows(write({"a.png": 10, "metadata.csv": "file_name,label\na.png,café\n".encode(encoding)}))


def test_a_split_that_is_asked_for_is_not_a_class_of_its_name():
    source = write({"train/car/1.png": 10, "train/train/1.png": 20, "test/train/1.png": 30})
    assert [levels(open_rows(source, Choice(split=split))) for split in ("train", "test")] == [[10, 20], [30]]


def test_a_class_named_like_a_formula_stays_text(hsivi):
    pipe = HSIVIPipeline.from_teacher((tiny_unet(num_class_embeds=2), DDPMScheduler()))
    pipe.scheduler.register_to_config(classes={"name": "class_labels", "labels": [0, 1], "names": ["=1+1", "@a"]})
    pipe.save_pretrained("sampler")
    hsivi("sample", "sampler", "--num_samples=2")
    assert Path("samples/metadata.csv").read_text().splitlines()[1:] == ["00000.png,'=1+1", "00001.png,'@a"]
    assert open_rows("samples").labels == ["=1+1", "@a"]


@pytest.mark.parametrize("form", ["parquet", "zip"])
def test_a_hub_data_set_that_was_read_before_is_read_offline(form, hub, monkeypatch):
    if form == "zip":
        shutil.make_archive("repo/images", "zip", write({"1.png": 10}))
    else:
        datasets.Dataset.from_dict({"image": [gray(10)]}).to_parquet("repo/train.parquet")
    hub.add(repo_id := f"org/offline-{form}", Path("repo"))
    online = open_rows(repo_id)
    del hub.repos[repo_id]
    for name in ("datasets.config.HF_HUB_OFFLINE", "huggingface_hub.constants.HF_HUB_OFFLINE"):
        monkeypatch.setattr(name, True)
    offline = open_rows(repo_id)
    assert levels(offline) == [10] and (offline.split, offline.stamp) == (online.split, online.stamp)


def test_stylegans_numbered_folders_are_shards_and_its_labels_are_read():
    names = [f"{number // 2:05}/img{number:08}.png" for number in range(4)]
    assert open_rows(write(dict.fromkeys(names, 9))).labels is None
    write({"dataset.json": json.dumps({"labels": [[name, number % 2] for number, name in enumerate(names)]})})
    assert open_rows(shutil.make_archive("data", "zip", "data")).labels == ["0", "1", "0", "1"]


def test_links_are_followed_once_and_a_runs_own_output_is_no_data(finished_run, hsivi):
    write({"1.png": 10}), write({"2.png": 20}, "elsewhere")
    for name, target in {"more": "../elsewhere", "twice": "../elsewhere", "up": "..", "loop": "loop"}.items():
        Path("data", name).symlink_to(target)
    shutil.copytree(finished_run, "data/run", ignore=shutil.ignore_patterns("checkpoint-*"))
    hsivi("sample", finished_run, "--num_samples=2", "--output_dir=data/drawn")
    assert levels(open_rows("data")) == [10, 20] and len(open_rows("data/drawn")) == 2


def test_a_16_bit_set_has_one_scale():
    write({f"{k}.png": Image.fromarray(np.full((4, 4), level, np.uint16)) for k, level in enumerate([250, 257 * 200])})
    assert levels(open_rows("data")) == [1, 200] and levels(open_rows("data"), levels=(0, 1000)) == [64, 255]


def test_users_say_how_their_teachers_images_were_prepared():
    values = np.zeros((4, 12, 4), np.uint8)
    values[..., :3], values[:, 4:8] = 60, 255
    rows = open_rows(write({"wide.png": Image.fromarray(values)}))

    def edge(**preparation):
        return float(pixels(rows, preparation=Preparation(**preparation))[0, 0, 0, 0])

    assert edge(background="black") > 230 and edge(center_crop=False, background="white") == 255
    assert edge(center_crop=False, background="black") < 10
    assert edge(center_crop=False, background="drop") == pytest.approx(60, abs=10)


def test_a_photo_is_decoded_at_a_reduced_size_and_a_huge_picture_is_named(monkeypatch):
    write({"a.jpg": Image.new("RGB", (1600, 1200), (90,) * 3), "b.png": Image.new("L", (400, 400))})
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100_000)
    monkeypatch.setattr(Image, "_decompression_bomb_check", lambda size: None)
    fitted = Fitted(open_rows("data"), (1, 4, 4), "--dataset")
    assert (255 * fitted.one(0)).round().unique().tolist() == [90]
    with pytest.raises(HSIVIError, match=r"b\.png.*the limit is 100,000"):
        fitted.one(1)


def test_the_stamp_follows_the_content_and_an_unreadable_image_is_named():
    first, second = (write({"1.bmp": level}, str(level)) for level in (10, 20))
    for folder in (first, second):
        os.utime(f"{folder}/1.bmp", (1e9, 1e9))
    assert open_rows(first).stamp != open_rows(second).stamp
    with pytest.raises(HSIVIError, match=r"1\.bmp"):
        levels(open_rows(write({"1.bmp": "damaged"})))


ARRAY, LABELS = torch.arange(6.0).view(3, 2), [1, 0, 1]


def npz():
    np.savez("a.npz", x_test=ARRAY[:1], x_train=ARRAY, y_train=LABELS)
    return "a.npz"


def linked():
    save_file({"x": ARRAY, "label": torch.tensor(LABELS)}, "3fa9c0")
    Path("train.safetensors").symlink_to("3fa9c0")
    return "train.safetensors"


@pytest.mark.parametrize(
    "source",
    [
        npz,
        linked,
        lambda: {"x": ARRAY.numpy(), "y": np.array(LABELS)},
        lambda: torch.utils.data.TensorDataset(ARRAY, torch.tensor(LABELS)),
        lambda: [{"x": row, "label": label} for row, label in zip(ARRAY, LABELS, strict=True)],
        lambda: datasets.Dataset.from_dict({"x": ARRAY.tolist(), "label": LABELS}).with_format("torch"),
    ],
)
def test_arrays_in_files_and_in_memory(source):
    rows = open_rows(source())
    assert torch.equal(Fitted(rows, (2,), "--dataset").read(range(3)), ARRAY) and rows.labels == ["1", "0", "1"]


@pytest.mark.parametrize("form", ["save_to_disk", "splits", "parquet file", "parquet folder"])
def test_a_table_on_disk_is_read_with_its_plain_labels(form):
    table = datasets.Dataset.from_dict({"img": [gray(7)] * 3, "label": LABELS})
    if "parquet" in form:
        table.to_parquet(f"{write({'banner.png': 0})}/train.parquet")
    else:
        (datasets.DatasetDict(train=table) if form == "splits" else table.with_format("torch")).save_to_disk("data")
    rows = open_rows("data/train.parquet" if form == "parquet file" else "data")
    assert (levels(rows), rows.labels, rows.on_hub) == ([7] * 3, ["1", "0", "1"], False)


def test_of_several_image_columns_each_flag_gets_its_own():
    table = datasets.Dataset.from_dict({"conditioning_image": [gray(10)], "photo": [gray(20)]})
    assert [levels(open_rows(table, Choice(flag))) for flag in ("--conditions", "--dataset")] == [[10], [20]]
    assert "not conditioning_image" in open_rows(table).where
    with pytest.raises(HSIVIError, match="--conditioning_image_column to one of: a, photo"):
        open_rows(table.rename_column("conditioning_image", "a"), Choice("--conditions"))


def test_a_hub_data_set_gives_one_config_and_downloads_one_split(hub):
    configs = []
    for level, name in enumerate(["cropped", "full"], 10):
        for split in ("train", "test"):
            datasets.Dataset.from_dict({"image": [gray(level)]}).to_parquet(f"repo/{name}/{split}.parquet")
        files = [{"split": split, "path": f"{name}/{split}.parquet"} for split in ("train", "test")]
        configs.append({"config_name": name, "data_files": files})
    write({"README.md": f"---\nconfigs: {json.dumps(configs)}\n---\n"}, "repo")
    hub.add("org/numbers", Path("repo"))
    with pytest.raises(HSIVIError, match="--dataset_config_name to one of: cropped, full"):
        open_rows("org/numbers")
    with pytest.raises(HSIVIError, match="Did you mean test"):
        open_rows("org/numbers", Choice(split="tests", config_name="full"))
    hub.downloads.clear()
    rows = open_rows("org/numbers", Choice(split="test", config_name="full"))
    assert (levels(rows), rows.on_hub) == ([11], True)
    assert {name for name in hub.downloads if "parquet" in name} == {"org/numbers/full/test.parquet"}


@pytest.mark.parametrize("zips", [{"images": "."}, {"cat": "cat", "dog": "dog"}], ids=["one", "one for each class"])
def test_zips_in_a_hub_repo_or_its_clone_are_read(zips, hub):
    write({"cat/1.png": 10, "dog/2.png": 20})
    for name, folder in zips.items():
        shutil.make_archive(f"repo/{name}", "zip", f"data/{folder}")
    hub.add(repo_id := f"org/zipped-{len(zips)}", Path("repo"))
    for rows in map(open_rows, (repo_id, "repo")):
        assert (levels(rows), rows.labels) == ([10, 20], ["cat", "dog"])


def test_a_zip_with_metadata_beside_it_in_a_hub_repo_is_read(hub):
    shutil.make_archive("repo/images", "zip", write({"1.png": 10, "2.png": 20}))
    write({"metadata.csv": "file_name,label\n1.png,cat\n2.png,dog\n"}, "repo")
    hub.add("org/zip-and-metadata", Path("repo"))
    for rows in map(open_rows, ("org/zip-and-metadata", "repo")):
        assert (levels(rows), rows.labels) == ([10, 20], ["cat", "dog"])


def with_a_password():
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("1.png", "")
        archive.infolist()[0].flag_bits |= 1
    return "a.zip"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (with_a_password, "has a password"),
        (lambda: "cifar10", "with its owner"),
        (lambda: write({"notes.txt": "none"}), "has no images"),
        (lambda: f"{write({'a.tar': 'none'})}/a.tar", "not a whole zip file, an array or a parquet file"),
        (lambda: torch.utils.data.DataLoader([ARRAY]), "Pass its `dataset`"),
    ],
)
def test_what_cannot_be_read_is_refused_in_words(source, message):
    with pytest.raises(HSIVIError, match=message):
        open_rows(source())
