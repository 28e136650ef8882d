"""Runs the notebooks, or those named, and stores their outputs. `make notebooks` calls it."""

import base64
import io
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

HERE = Path(__file__).parent
# Plots have few colours, and a palette makes their files much smaller.
COLOURS = 128


def refresh(path):
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    # In a copy of this folder, so that the files that a notebook writes are not left here.
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(HERE, scratch, dirs_exist_ok=True)
        resources = {"metadata": {"path": scratch}}
        options = {"record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, resources=resources, **options).execute()
    notebook.metadata = metadata
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [smaller(output) for output in cell.outputs if is_kept(output)]
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size // 1000} kB")


def is_kept(output):
    """Progress goes to standard error. So does a warning, which an example should not have."""
    if output.get("name") == "stderr" and "Warning" in output.text:
        sys.exit(output.text)
    return output.get("name") != "stderr"


def smaller(output):
    if "image/png" in output.get("data", {}):
        image = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"]))).convert("RGB")
        file = io.BytesIO()
        image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(file, "png", optimize=True)
        output.data["image/png"] = base64.b64encode(file.getvalue()).decode()
    return output


if __name__ == "__main__":
    for each in sorted(HERE.glob("*.ipynb")):
        if each.stem in sys.argv[1:] or not sys.argv[1:]:
            refresh(each)
