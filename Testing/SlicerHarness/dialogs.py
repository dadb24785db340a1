"""Message boxes, file dialogs and the web browser: each is recorded, and answered as the test says."""

from dataclasses import dataclass, field

from PySide6.QtWidgets import QMessageBox

from SlicerHarness.pythonqt import unwrap


@dataclass
class Message:
    text: str
    details: str


@dataclass
class Dialogs:
    agree: bool = True  # the answer to the next questions
    file: str = ""  # the choice in the next file dialogs; "" is Cancel
    questions: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    opened: list = field(default_factory=list)

    def reset(self):
        vars(self).update(vars(Dialogs()))


dialogs = Dialogs()


class ctkMessageBox:
    def __init__(self, parent=None):
        self.text = self.detailedText = self.windowTitle = ""
        self.icon = self.standardButtons = None

    def deleteLater(self):
        pass

    def exec_(self):
        if self.icon == QMessageBox.Question:
            dialogs.questions.append(Message(self.text, self.detailedText))
            return QMessageBox.Ok if dialogs.agree else QMessageBox.Cancel
        dialogs.errors.append(Message(self.text, self.detailedText))
        return QMessageBox.Ok


class QFileDialog:
    """PythonQt returns the path alone, where PySide6 returns a pair."""

    @staticmethod
    def getOpenFileName(parent=None, caption="", directory="", name_filter="", /):
        return str(dialogs.file)

    getSaveFileName = getOpenFileName

    @staticmethod
    def getExistingDirectory(parent=None, caption="", directory="", /):
        return str(dialogs.file)


class QDesktopServices:
    @staticmethod
    def openUrl(url, /):
        dialogs.opened.append(unwrap(url).toLocalFile())
        return True
