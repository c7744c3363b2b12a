"""Telling of an exception that nobody expected, in one line."""

import sysconfig
import traceback
from pathlib import Path


def describe_bug(error: BaseException) -> str:
    """With the last place outside Python's own library that it passed through."""
    library, packages = sysconfig.get_path("stdlib"), sysconfig.get_path("purelib")
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename.startswith(packages) or not frame.filename.startswith((library, "<"))
    ]
    place = f" at {Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
    message = str(error).partition("\n")[0][:300]
    return f"{type(error).__name__}{place}" + (f": {message}" if message else "")
