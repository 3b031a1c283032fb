"""Python imports this at its start in the processes that `hf-adaptive-batch run` starts, by way of `PYTHONPATH`."""

import importlib
import os
import sys

sys.path[:] = [folder for folder in sys.path if os.path.abspath(folder) != os.path.dirname(os.path.abspath(__file__))]
try:
    from hf_adaptive_batch.launch.injection import join_launch
except ImportError:  # an interpreter of another environment, which has no callback to add
    pass
else:
    join_launch()

# This file has taken the place of the user's own, which runs now.
_this = sys.modules.pop(__name__)
try:
    importlib.import_module(__name__)
except ModuleNotFoundError as error:
    if error.name != __name__:
        raise
finally:
    sys.modules.setdefault(__name__, _this)
