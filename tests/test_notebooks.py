"""Every notebook runs, at the small size that TBJAX_NOTEBOOK_SMALL asks for, and is fit to read."""

import json
import re
from pathlib import Path

import jax
import nbformat
import pytest
from nbclient import NotebookClient

import tbjax

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def kinds_of_output(notebook):
    """For each cell, what it shows: text, a table, a picture, or a warning."""
    return [
        {kind for output in cell.outputs for kind in output.get("data", [output.get("name")])}
        for cell in code_cells(notebook)
    ]


@each_notebook
def test_it_runs_and_shows_what_is_stored(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TBJAX_NOTEBOOK_SMALL", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    stored = kinds_of_output(notebook)
    NotebookClient(notebook, timeout=900, startup_timeout=300).execute(cwd=tmp_path)
    # What goes to standard error depends on the machine, as a note on its GPU does.
    assert [kinds - {"stderr"} for kinds in kinds_of_output(notebook)] == stored


@each_notebook
def test_it_is_stored_whole_small_and_clean(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert path.stat().st_size < 400_000
    for output in (output for cell in cells for output in cell.outputs):
        output.get("data", {}).pop("image/png", None)
    assert not re.findall(r"/(?:home|root|tmp|work|Users)/|site-packages", json.dumps(notebook))
    for link in re.findall(
        r"\]\((?!https?:)([^)#\s]+)", "".join(c.source for c in notebook.cells if c not in cells)
    ):
        assert (path.parent / link).exists()


@each_notebook
def test_it_uses_only_the_public_api(path):
    code = "\n".join(cell.source for cell in code_cells(nbformat.read(path, 4)))
    assert not re.findall(r"(?:from|import) tbjax\.", code)
    assert set(re.findall(r"\btbjax\.(\w+)", code)) <= set(tbjax.__all__)
