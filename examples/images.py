"""Image files as people have them, read as the sRGB picture that a viewer shows."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageCms, ImageOps, UnidentifiedImageError
from torch import Tensor

from examples.data import DataError


class Picture(NamedTuple):
    """Colours `(height, width, 3)` and opacity `(height, width)`, float32 in [0, 1]."""

    rgb: Tensor
    alpha: Tensor


def read_picture(path: Path) -> Picture:
    """Any file that Pillow reads, turned upright. Of an animation, the first frame.

    Pillow does the work because `torchvision.io` reads neither TIFF nor BMP, and ignores colour profiles.
    """
    try:
        with Image.open(path) as file:
            image = ImageOps.exif_transpose(file)
    except UnidentifiedImageError:
        raise DataError(f"{path} is not an image, or not in a known format: try PNG or JPEG") from None
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise DataError(
            f"cannot read the image {path}: {getattr(error, 'strerror', None) or error}"
        ) from error
    rgba = (
        _deep_grey(image, path)
        if image.mode[0] in "IF"
        else np.asarray(_srgba(image, path), np.float32) / 255
    )
    if not rgba[..., 3].any():
        raise DataError(f"{path} is fully transparent, so it has no colours")
    return Picture(torch.from_numpy(rgba[..., :3]), torch.from_numpy(rgba[..., 3]))


def write_picture(picture: Picture, path: Path) -> None:
    """An 8-bit file in the format that the suffix names. Formats with no opacity get a white background."""
    image = Image.fromarray(as_rgba(picture))
    if picture.alpha.min() == 1 or output_format(path) not in ("PNG", "TIFF", "WEBP", "AVIF", "GIF"):
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path, **({"quality": 95} if output_format(path) in ("JPEG", "WEBP") else {}))


def output_format(path: Path) -> str:
    name = Image.registered_extensions().get(path.suffix.lower())
    if name not in Image.SAVE:
        raise DataError(f"cannot write {path}: end its name in .png, .jpg or another image suffix")
    return name


def as_rgba(picture: Picture) -> np.ndarray:
    """`(height, width, 4)` bytes."""
    return torch.cat([picture.rgb, picture.alpha[..., None]], -1).clamp(0, 1).mul(255).round().byte().numpy()


def _deep_grey(image: Image.Image, path: Path) -> np.ndarray:
    """16-bit and floating-point greys, which Pillow's own conversion would clip to white or black."""
    values = np.asarray(image, np.float32)
    white = 1 if image.mode == "F" else 65535
    if not ((values >= 0) & (values <= white)).all():
        raise DataError(f"{path} has values outside 0 to {white}: save it with 8 or 16 bits a channel")
    alpha = values != image.info.get("transparency", -1)
    return np.stack([values / white] * 3 + [alpha], -1, dtype=np.float32)


def _srgba(image: Image.Image, path: Path) -> Image.Image:
    plain = image.convert("RGBA")
    profile = image.info.get("icc_profile")
    if not profile or image.mode == "LAB":
        return plain
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        mode = {"CMYK": "CMYK", "GRAY": "L"}.get(source.profile.xcolor_space.strip(), "RGB")
        colours = (image if mode == image.mode else plain).convert(mode)
        managed = ImageCms.profileToProfile(colours, source, ImageCms.createProfile("sRGB"), outputMode="RGB")
    except (OSError, ImageCms.PyCMSError):
        print(f"{path} has a damaged colour profile: taking its colours as sRGB")
        return plain
    managed.putalpha(plain.getchannel("A"))
    return managed
