"""A micrograph as a field."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ifol_fenicsx._io.fields.points import show
from ifol_fenicsx._io.fields.target import Target
from ifol_fenicsx._runtime.collective import extent, together
from ifol_fenicsx._runtime.pixels import pixels_at

MAX_PIXELS = 80_000_000


def read_image(path: Path) -> tuple[np.ndarray, float, np.ndarray | None]:
    """A picture's grey levels, the level of white, and which pixels are fully transparent."""
    too_large = f"the picture has over {MAX_PIXELS:,} pixels, which is the limit. Scale it down."
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            Image.open(path, formats=("PNG", "TIFF", "JPEG")) as file,
        ):
            if file.width * file.height > MAX_PIXELS:
                raise ValueError(too_large)
            if getattr(file, "n_frames", 1) > 1:
                raise ValueError("it holds a stack of pictures. Save the one that is meant.")
            image = ImageOps.exif_transpose(file)
    except Image.DecompressionBombError:
        raise ValueError(too_large) from None
    except (OSError, SyntaxError) as error:
        raise ValueError(f"it is cut short or not a picture ({error}). Save it again.") from None
    if image.mode[0] not in "IF":
        clear = None
        if image.has_transparency_data:
            image = image.convert("RGBA")
            clear = np.asarray(image.getchannel("A")) == 0
        return np.asarray(image.convert("L")), 255.0, clear
    levels, white = np.asarray(image), 1.0 if image.mode == "F" else 65535.0
    if not (levels.min() >= 0 and levels.max() <= white):
        raise ValueError(
            f"its pixels run from {levels.min():g} to {levels.max():g}, where black is 0 and "
            f"white is {white:g}. Save it with 8 or 16 bits."
        )
    return levels, white, None


def from_image(target: Target, path: Path, black: float, white: float) -> np.ndarray:
    """The picture, stretched over the mesh in x and y, at the target's points. Collective.

    Each point takes the pixel that it lies in, so that no values appear between the phases'.
    """
    mesh = target.space.mesh
    low, high = extent(mesh.comm, mesh.geometry.x[:, :2])
    with together(mesh.comm):
        if (high <= low).any():
            raise ValueError("a picture needs a mesh that extends in x and y. Use .csv or .npy.")
        levels, full, clear = read_image(path)
        row, column = pixels_at(target.points, levels.shape, low, high)
        if clear is not None and clear[row, column].any():
            where = show(target.points[clear[row, column]][0, :2])
            raise ValueError(f"it is transparent at the mesh's point {where}. Crop or fill it.")
        share = levels[row, column, None].astype(np.float64) / full
    return (1 - share) * black + share * white
