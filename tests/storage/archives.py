"""A small model, and a saved file taken apart and put together."""

import io
import zipfile

TEXT = "A = bernoulli(0.5); X = normal(0, 1); W = A + normal(0, 1); Y = X + tanh(W * X)"


def members(data):
    with zipfile.ZipFile(io.BytesIO(data)) as file:
        return {name: file.read(name) for name in file.namelist()}


def zipped(parts):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, data in parts.items():
            file.writestr(name, data)
    return packed.getvalue()
