"""Stop, with the reason, unless the pinned packages have wheels for this Python and machine."""

import platform
import sys

OLDEST, NEWEST = (3, 11), (3, 13)


def complaint(version, system, machine):
    if system == "Darwin" and machine == "x86_64":
        return (
            "PyTorch has no builds for Intel Macs any more. On Apple silicon, use an arm64 Python."
        )
    if not OLDEST <= tuple(version[:2]) <= NEWEST:
        found = ".".join(map(str, version[:2]))
        return (
            "The pinned packages need Python 3.11, 3.12 or 3.13, and this is " + found + ". "
            "Name one, as in PYTHON=python3.12 ./replicate."
        )
    return None


if __name__ == "__main__":
    sys.exit(complaint(sys.version_info, platform.system(), platform.machine()))
