import os

_OFF = set(os.environ.get("OFF", "").split(","))


def off(name: str) -> bool:
    return name in _OFF


def val(name: str, default: float) -> float:
    return float(os.environ.get(name, default))
