"""Progress bars."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(is_wanted: bool, **options: Any) -> tqdm:
    """A program without a console, as pythonw starts it, has no stream to draw on."""
    return tqdm(disable=not is_wanted or sys.stderr is None, **options)
