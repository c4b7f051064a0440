"""Build the kernel once for each instruction set. The package picks one when it runs."""

import multiprocessing
import platform
import runpy
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

MSVC = sysconfig.get_platform().startswith("win")
VARIANTS = {"baseline": []}
if platform.machine() == "x86_64" and "universal" not in sysconfig.get_platform() and not MSVC:
    VARIANTS["avx2"] = ["-mavx2", "-mfma"]

# C99 complex products call a library routine that sorts out infinities.
MACROS = [("CYTHON_CCOMPLEX", "0")]
# The passes count on their constant arguments being folded in. Before 3.3, Cython has recursive
# helpers that cannot be inlined so.
if not MSVC:
    MACROS.append(("CYTHON_INLINE", "inline __attribute__((always_inline))"))

COMPILED = runpy.run_path("dkz_mpi/rows/compiled.py")
DIGEST, LAST_BUILT = COMPILED["digest"]("dkz_mpi/rows"), Path("build", COMPILED["STAMP"])


class Stamped(build_ext):
    """Leaves beside the builds a record of the sources that they were made from."""

    def run(self):
        self.parallel = len(VARIANTS)  # as an option, an editable install would drop it
        super().run()
        folder = Path(self.get_ext_fullpath(self.extensions[0].name)).parent
        for place in (folder / COMPILED["STAMP"], LAST_BUILT):
            place.write_text(DIGEST)


setup(
    cmdclass={"build_ext": Stamped},
    ext_modules=cythonize(
        [
            Extension(
                f"dkz_mpi.rows._{name}",
                [f"dkz_mpi/rows/_{name}.pyx"],
                define_macros=MACROS,
                extra_compile_args=[] if MSVC else ["-O3", "-g0", "-Wno-unused-function", *flags],
            )
            for name, flags in VARIANTS.items()
        ],
        build_dir="build",
        # Dates alone would miss sources that were put back with their old ones.
        force=LAST_BUILT.exists() and LAST_BUILT.read_text() != DIGEST,
        # A worker that is not forked would run this file again.
        nthreads=len(VARIANTS) if multiprocessing.get_start_method() == "fork" else 0,
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
        },
    ),
)
