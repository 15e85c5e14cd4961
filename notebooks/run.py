"""Execute the notebooks: python notebooks/run.py [--write] [--answers] [NOTEBOOK ...]

Each runs in an empty folder, followed by the code in the answers to its exercises. With --write,
its outputs are stored in it. With --answers, those of the answers are printed.
"""

import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def answers_of(notebook):
    texts = [cell.source for cell in notebook.cells if cell.source.startswith("## Exercises")]
    blocks = re.findall(r"^```python\n(.*?)^```", "".join(texts), re.M | re.S)
    return [nbformat.v4.new_code_cell(block) for block in blocks]


if __name__ == "__main__":
    named = [Path(argument) for argument in sys.argv[1:] if not argument.startswith("--")]
    for path in named or sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        count = len(notebook.cells)
        notebook.cells += answers_of(notebook)
        with tempfile.TemporaryDirectory() as folder:
            NotebookClient(
                notebook, timeout=900, record_timing=False, coalesce_streams=True
            ).execute(cwd=folder)
        notebook.cells, answers = notebook.cells[:count], notebook.cells[count:]
        if "--write" in sys.argv:
            nbformat.write(notebook, path)
        for cell in answers if "--answers" in sys.argv else []:
            print(*(output.get("text") or output.data["text/plain"] for output in cell.outputs))
        print("ran", path.name, flush=True)
