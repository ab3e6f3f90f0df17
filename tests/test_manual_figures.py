"""The script that draws the manual's pictures."""

import figures
import numpy as np
from PIL import Image


def test_the_script_draws_every_picture(tmp_path):
    figures.main(["--out", str(tmp_path)])
    assert {path.stem for path in tmp_path.iterdir()} == set(figures.PICTURES)
    for path in tmp_path.iterdir():
        assert (figures.ROOT / "docs" / "figures" / path.name).exists()
        with Image.open(path) as image:
            grey = np.asarray(image.convert("L"))
        assert grey[0, 0] == 255
        assert (grey < 128).mean() > 0.005


def test_the_drawn_cones_cross_at_both_folds():
    axes, folds = figures.clearest_event()
    assert np.linalg.norm(folds[0] - folds[1]) > 0.3
    for axis in axes:
        assert np.linalg.norm(figures.rim(axis, folds[0]) - folds[1], axis=1).min() < 0.01
