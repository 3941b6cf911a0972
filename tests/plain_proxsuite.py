"""A pytest plug-in that makes proxsuite load its build without vector instructions."""

import sys

for build in ("avx2", "avx512"):
    sys.modules[f"proxsuite.proxsuite_pywrap_{build}"] = None
