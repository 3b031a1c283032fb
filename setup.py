"""Installs a .pth file beside the package, which pyproject.toml has no way to say. All else is declared there."""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

PTH_FILE = Path("hf_adaptive_batch", "startup", "hf_adaptive_batch.pth")


class BuildWithPthFile(build_py):
    def run(self) -> None:
        super().run()
        # An editable wheel leaves out the build folder, and holds only what is put straight into it.
        folder = self.get_finalized_command("install").install_lib if self.editable_mode else self.build_lib
        self.copy_file(str(PTH_FILE), str(Path(folder, PTH_FILE.name)))


setup(cmdclass={"build_py": BuildWithPthFile})
