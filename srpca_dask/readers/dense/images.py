"""Images as matrices, one for each colour."""

from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

_HALF = 128
_GREY = ("1", "L", "LA")
_DEEP = {"I;16": np.uint16, "I;16L": np.uint16, "I;16B": np.uint16, "I": np.int32, "F": np.float32}


class Picture:
    """An image whose transparent pixels are NaN."""

    def __init__(self, path: Path) -> None:
        image = _open(path)
        self.pixel_type: Any = _DEEP.get(image.mode, np.uint8)
        kept = ("dpi",) if image.mode == "CMYK" else ("dpi", "icc_profile")
        self.info = {name: image.info[name] for name in kept if image.info.get(name)}
        if image.mode in _DEEP:
            self.values = np.array(image, np.float32 if image.mode == "F" else np.float64)
            self.values[self.values == image.info.get("transparency", np.nan)] = np.nan
        else:
            pixels = np.asarray(image.convert("LA" if image.mode in _GREY else "RGBA"))
            self.values = pixels[..., :-1].astype(np.float32)
            self.values[pixels[..., -1] < _HALF] = np.nan


def read_marks(path: Path) -> np.ndarray:
    """Return true where an image is opaque and brighter than half of its brightest pixel."""
    image = _open(path)
    if image.mode in _DEEP:
        brightness = np.asarray(image)
    else:
        grey, alpha = np.moveaxis(np.asarray(image.convert("RGBA").convert("LA")), 2, 0)
        brightness = grey * (alpha >= _HALF)
    return brightness > brightness.max() / 2


def load_pillow() -> Any:
    try:
        from PIL import Image
    except ImportError:
        raise OSError("Images need Pillow. Run: pip install 'srpca-dask[images]'") from None
    return Image


def _open(path: Path) -> Any:
    """Return the image the way up that a viewer shows it."""
    pillow, data = load_pillow(), BytesIO(path.read_bytes())
    from PIL.ImageOps import exif_transpose

    try:
        image = pillow.open(data, formats=("PNG", "TIFF", "BMP", "WEBP", "JPEG"))
        # A camera's JPEG may hold previews, which are no frames.
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        narrowed = image.mode not in _DEEP and any(";16" in str(tile[3]) for tile in image.tile)
        upright = exif_transpose(image)
    except pillow.DecompressionBombError as error:
        raise ValueError(f"{path} is too large: {error} Complete it in parts.") from None
    except (OSError, SyntaxError, ValueError):
        raise ValueError(f"{path} is damaged, or is not an image. Save it again as PNG.") from None
    if frames > 1:
        raise ValueError(f"{path} has {frames} frames. Save each as an image of its own.")
    if narrowed:
        raise ValueError(
            f"{path} has 16 bits in each of several channels, of which only 8 can be read. Save it "
            "with 8, or as a .npy of rows x columns x colours."
        )
    return upright
