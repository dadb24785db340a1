"""The GroupwiseBayes module: brings any number of scans of mixed contrasts into one common space."""

import sys
from pathlib import Path
from typing import Any

from slicer.ScriptedLoadableModule import ScriptedLoadableModule

# An installed extension has the libraries beside this file; a source checkout has them here.
_LIBRARY = Path(__file__).resolve().parent.parent / "Resources" / "Lib"
if (_LIBRARY / "bayesreg_slicer").is_dir() and str(_LIBRARY) not in sys.path:
    sys.path.insert(0, str(_LIBRARY))

from bayesreg_slicer import startup  # noqa: E402

if startup.is_supported():
    from GroupwiseBayesLib.logic import GroupwiseBayesLogic
    from GroupwiseBayesLib.panel import GroupwiseBayesWidget
    from GroupwiseBayesLib.selftest import GroupwiseBayesTest
else:
    GroupwiseBayesWidget = startup.UnsupportedPanel  # type: ignore[misc]

__all__ = ["GroupwiseBayes", "GroupwiseBayesLogic", "GroupwiseBayesTest", "GroupwiseBayesWidget"]


class GroupwiseBayes(ScriptedLoadableModule):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        parent.title = "GroupwiseBayes"
        parent.categories = ["Registration"]
        parent.dependencies = ["Colors", "Models", "Segmentations", "Tables", "Texts"]
        parent.contributors = ["The BayesianRegistration contributors"]
        parent.helpText = (
            "<p>Aligns two or more scans with one another, whatever their contrasts. None is the reference: "
            "all move to their own average position and shape.</p>"
            "<p>Add the scans, check their modalities, and press Apply. Then flip through the group under "
            "<b>After</b>: the anatomy should hold still. Rest the mouse on any control to learn what it does.</p>"
            "<p>By default the alignment and its expected error come from your scans, with no neural network.</p>"
            '<p>The method is described in <a href="https://arxiv.org/abs/2401.02141">its paper</a>.</p>'
        )
        parent.acknowledgementText = (
            "The methods are Bayesian groupwise registration by disentangling anatomy and geometry, and X-CoReg. "
            "The bundled model was trained on label maps published with SynthSeg (Billot et al.) and on scans "
            "from the University of Ljubljana (Lesjak et al.)."
        )
