"""Makes the Slicer guides' pictures from the demo pair: ``cd Testing && python -m SlicerHarness.guide_pictures``."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

import SlicerHarness
from SlicerHarness import views
from SlicerHarness.application import REPOSITORY
from SlicerHarness.user import User

SIZE = (520, 420)
FIELD_OF_VIEW_MM = 215


def picture(title):
    image = Image.fromarray(views.render("Red"))
    ImageDraw.Draw(image).text((10, 8), title, fill="white", font=ImageFont.load_default(17))
    return np.asarray(image)


def save(rows, path):
    Image.fromarray(np.vstack([np.hstack(row) for row in rows])).save(path, optimize=True)


def main(folder=REPOSITORY / "docs" / "images"):
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    user = User(SlicerHarness.start(), "StructSIR")
    user.click("demoButton")
    scans = {"ICBM152": user.panel.logic.settings["fixed"], "Colin27": user.panel.logic.settings["moving"]}
    user.click("applyButton")
    user.wait()
    logic = views.slice_logic("Red")
    logic.GetSliceNode().SetDimensions(*SIZE, 1)
    logic.GetSliceNode().SetFieldOfView(FIELD_OF_VIEW_MM * SIZE[0] / SIZE[1], FIELD_OF_VIEW_MM, 1)
    logic.GetSliceNode().SetXYZOrigin(35, 0, 0)  # leaves room for the legend
    logic.SnapSliceOffsetToIJK()

    def view(button):
        user.click(button)
        return picture(getattr(user.ui, button).text)

    save([[view("beforeButton"), view("afterButton"), view("labelsButton")]], folder / "slicer-overlays.png")
    maps = [["labelEntropyButton", "spreadButton"], ["jacobianButton", "oracleButton"]]
    save([[view(button) for button in row] for row in maps], folder / "slicer-maps.png")

    user.click("drawButton")
    user.wait()
    samples = []
    for index in range(3):
        user.enter("sampleSlider", index)
        samples.append(picture(user.ui.sampleLabel.text))
    save([samples], folder / "slicer-samples.png")
    user.click("spreadButton")
    user.screenshot(folder / "slicer-panel.png")

    group = User(user.application, "GroupwiseBayes")
    for name, scan in scans.items():
        scan.SetName(f"{name} T1")
        group.ui.addSelector.setCurrentNode(scan)
    group.click("applyButton")
    group.wait()
    group.screenshot(folder / "groupwise-panel.png")
    return user


if __name__ == "__main__":
    main()
