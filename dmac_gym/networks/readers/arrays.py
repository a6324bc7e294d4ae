"""The files of NumPy and SciPy arrays: `.npy` and `.mtx`."""

import io
import re
from typing import Any

import numpy as np

from dmac_gym._support.storage import PathLike
from dmac_gym.networks.limits import check_size
from dmac_gym.networks.text import read_bytes, read_loose_text, refuse_control_characters


def read_npy(path: PathLike) -> Any:
    content = io.BytesIO(read_bytes(path))
    try:
        return np.lib.format.read_array(content, allow_pickle=False)
    except Exception as error:  # NumPy raises errors of several types for a damaged header
        raise ValueError(f"not a plain NumPy array ({error!s:.120}); write it with numpy.save") from None


def read_matrix_market(path: PathLike) -> Any:
    from scipy.io import mminfo, mmread

    # Collections of graphs often give the first line a single %. Comments may be in any code page.
    text = re.sub(r"\A\s*%(?=MatrixMarket)", "%%", read_loose_text(path)).replace("\xa0", " ")
    text = re.sub(r"\n%.*", "\n%", text.strip())
    refuse_control_characters(text)
    content = text.encode("ascii", errors="replace") + b"\n"
    try:
        height, width, entries, *_ = mminfo(io.BytesIO(content))
        check_size(min(height, width), max(height, width))
        if not 0 < entries <= len(content):  # SciPy makes room for them all before it reads one
            raise ValueError(f"it announces {entries:,} entries")
        return mmread(io.BytesIO(content))
    except (ValueError, OverflowError, RuntimeError) as error:
        raise ValueError(f"not a valid Matrix Market file ({error!s:.120}); write it again") from None
