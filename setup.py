"""Builds the native SimPy kernel. It is optional: where it does not compile, the package installs without it."""

import os
import runpy
import sys

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDER = "engines/simpy_kernel"
sources = runpy.run_path(f"{FOLDER}/sources.py")
files = sources["source_files"]()

kernel = Extension(
    "engines.simpy_kernel._native",
    sources=[f"{FOLDER}/_native.pyx"],
    depends=[f"{FOLDER}/{path.name}" for path in files],
    include_dirs=[FOLDER],
    define_macros=[
        ("KERNEL_SOURCES", sources["digest"](files)),
        # Heap types, whose names and modules can be set to SimPy's.
        ("CYTHON_USE_TYPE_SPECS", "1"),
    ],
    extra_compile_args=[] if os.name == "nt" else ["-O3", "-g0", *(["-fno-plt"] if sys.platform == "linux" else [])],
    optional=True,
)


class BuildKernel(build_ext):
    """Writes the C file only when compiling, and outside the sources, so that no distribution holds it."""

    def build_extension(self, extension: Extension) -> None:
        extension.sources = cythonize([extension], build_dir=self.build_temp, force=True)[0].sources
        super().build_extension(extension)


setup(ext_modules=[kernel], cmdclass={"build_ext": BuildKernel})
