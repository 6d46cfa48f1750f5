"""The examples' readers, on files written here in the formats that users have."""

import bz2
import struct

import numpy as np
import pytest
import torch
from PIL import Image, ImageCms
from scipy.io import savemat

from examples import data
from examples.images import Picture, read_picture, write_picture

RGB = np.random.default_rng(0).integers(0, 256, (6, 9, 3), dtype=np.uint8)
GREY = np.repeat(RGB[..., :1], 3, 2)


def levels(path):
    return (255 * read_picture(path).rgb).round().numpy()


@pytest.mark.parametrize(
    ("name", "image", "expected"),
    [
        ("colour.png", Image.fromarray(RGB), RGB),
        ("colour.bmp", Image.fromarray(RGB), RGB),
        ("grey.png", Image.fromarray(RGB[..., 0]), GREY),
        ("grey with opacity.png", Image.fromarray(RGB[..., 0]).convert("LA"), GREY),
        ("bilevel.png", Image.fromarray(RGB[..., 0] > 127), 255 * (GREY > 127)),
        ("palette.png", Image.fromarray(RGB).quantize(), RGB),
        ("palette.gif", Image.fromarray(RGB).quantize(), RGB),
        ("16-bit.png", Image.fromarray(RGB[..., 0] * np.uint16(257)), GREY),
        ("big-endian.tif", Image.fromarray((RGB[..., 0] * np.uint16(257)).astype(">u2")), GREY),
        ("float.tif", Image.fromarray(RGB[..., 0] / np.float32(255)), GREY),
        ("cmyk.tif", Image.fromarray(RGB).convert("CMYK"), RGB),
    ],
)
def test_every_pixel_format_gives_the_same_colours(name, image, expected, tmp_path):
    image.save(tmp_path / name)
    np.testing.assert_array_equal(levels(tmp_path / name), expected)


@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, -1), (8, 1)])
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_a_rotated_file_is_turned_upright(orientation, turns, suffix, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(RGB).save(tmp_path / f"plain.{suffix}")
    Image.fromarray(RGB).save(tmp_path / f"turned.{suffix}", exif=exif)
    expected = np.rot90(levels(tmp_path / f"plain.{suffix}"), turns)
    np.testing.assert_array_equal(levels(tmp_path / f"turned.{suffix}"), expected)


def test_a_colour_profile_is_applied_and_a_damaged_one_reported(tmp_path, capsys):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = srgb.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")
    Image.fromarray(RGB).save(tmp_path / "swapped.png", icc_profile=swapped)
    np.testing.assert_allclose(levels(tmp_path / "swapped.png"), RGB[..., ::-1], atol=1)
    Image.fromarray(RGB).save(tmp_path / "damaged.png", icc_profile=srgb[:40])
    np.testing.assert_array_equal(levels(tmp_path / "damaged.png"), RGB)
    assert "damaged colour profile" in capsys.readouterr().out


def test_opacity_survives_in_png_and_turns_white_in_bmp(tmp_path):
    alpha = torch.ones(6, 9)
    alpha[0] = 0
    for name in ("a.png", "a.bmp"):
        write_picture(Picture(torch.from_numpy(RGB) / 255, alpha), tmp_path / name)
        np.testing.assert_array_equal(levels(tmp_path / name)[1:], RGB[1:])
    assert torch.equal(read_picture(tmp_path / "a.png").alpha, alpha)
    assert (levels(tmp_path / "a.bmp")[0] == 255).all()


def test_unusable_image_files_get_a_message(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "whole.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "whole.png").read_bytes()[:100])
    (tmp_path / "notes.png").write_text("not a picture")
    (tmp_path / "empty.png").touch()
    Image.new("RGBA", (2, 2)).save(tmp_path / "clear.png")
    Image.new("F", (2, 2), 7.5).save(tmp_path / "bright.tif")
    for name, message in {
        "cut.png": "truncated",
        "notes.png": "is not an image",
        "empty.png": "is not an image",
        "absent.png": "No such file",
        "clear.png": "fully transparent",
        "bright.tif": "outside 0 to 1",
    }.items():
        with pytest.raises(data.DataError, match=f"{name}.*{message}"):
            read_picture(tmp_path / name)


@pytest.mark.parametrize(("load", "name"), [(data.mnist, "MNIST"), (data.fashion_mnist, "FashionMNIST")])
def test_torchvisions_mnist_files_and_the_npz_give_the_same_data(load, name, tmp_path):
    images, labels = np.random.default_rng(0).integers(0, 256, (3, 28, 28), np.uint8), np.uint8([7, 0, 4])
    raw = tmp_path / name / "raw"
    raw.mkdir(parents=True)
    for split, count in (("train", 1), ("t10k", 3)):
        header = struct.pack(">4i", 2051, count, 28, 28)
        (raw / f"{split}-images-idx3-ubyte").write_bytes(header + images[:count].tobytes())
        (raw / f"{split}-labels-idx1-ubyte").write_bytes(
            struct.pack(">2i", 2049, count) + labels[:count].tobytes()
        )
    np.savez(raw / load.__name__, images=images, labels=labels)
    for loaded in (load(tmp_path), load(raw)):
        torch.testing.assert_close(loaded.x, torch.from_numpy(images) / 255)
        assert loaded.y.tolist() == [7, 0, 4]


def test_torchvisions_usps_file_is_read(tmp_path):
    pixels = " ".join(f"{k + 1}:{1 if k < 16 else -1}" for k in range(256))
    (tmp_path / "usps.bz2").write_bytes(bz2.compress(f"1 {pixels}\n10 {pixels}\n".encode()))
    loaded = data.usps(tmp_path)
    assert loaded.y.tolist() == [0, 9]
    assert loaded.x[1].sum(1).tolist() == [16] + [0] * 15


def test_the_matlab_files_of_office_caltech_are_read(tmp_path):
    savemat(tmp_path / "Caltech10_SURF_L10.mat", {"fts": np.eye(2, 800), "labels": np.uint8([[1], [10]])})
    loaded = data.office_caltech("caltech", tmp_path)
    assert loaded.y.tolist() == [0, 9]
    assert torch.equal(loaded.x, torch.eye(2, 800))


def test_missing_or_broken_data_gets_advice(tmp_path):
    with pytest.raises(data.DataError, match="--download"):
        data.usps(tmp_path)
    with pytest.raises(data.DataError, match="GEMUOT_DATA"):
        data.single_cell("emt", tmp_path)
    (tmp_path / "mnist.npz").write_text("<html>")
    np.savez(tmp_path / "cifar10", pictures=RGB)
    for load in (data.mnist, data.cifar10):
        with pytest.raises(data.DataError, match="the arrays images, labels"):
            load(tmp_path)
