"""What the pipeline imports, and when."""

import subprocess
import sys


def test_predict_starts_without_lightning():
    script = "import sys, palmap.commands.predict; print('pytorch_lightning' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.stdout == "False\n", printed.stderr
